//! The optional gem, with `posse catalog` and `posse routes`.

use crate::support::*;

const WORKERS: &str = r#"
    class BaseWorker
      include Posse::Worker
      feature_category :shop
      sidekiq_options retry: 3
    end
    module Billing
      class HTMLInvoiceWorker < BaseWorker
        urgency :high
        resource_boundary :cpu
        tags :pdf, :money
        queue_namespace :billing
        worker_has_external_dependencies!
        idempotent!
        loggable_arguments 0

        def perform(name, filler = "")
          log_extra_metadata_on_done(:size, filler.size)
          with_context(project: "p") { PlainWorker.perform_async } if name == "parent"
        end
      end
    end
    class PlainWorker < BaseWorker
      def perform = Ledger.note("finish")
    end
    class OwnWorker < PlainWorker
      sidekiq_options queue: "own"
    end
    Posse.install(routes: File.exist?("routes.json") ? "routes.json" : {}, size_limiter: { threshold: 100, limit: 1000 })
"#;

fn app(ruby: &str) -> World {
    let world = World::on(ruby);
    world.write("initializer.rb", format!("require '{}'\n{WORKERS}", source("clients/ruby/lib/posse.rb")));
    world.posse(&["catalog", "-r", &source("tests/apps/act.rb"), "--ruby", ruby]).ok();
    world.write("posse.rb", "sidekiq['routing_rules'] = [['urgency=high&tags=pdf', 'urgent']]");
    world.write("routes.json", world.posse(&["routes", "--json", "--config", "posse.rb"]).ok());
    world
}

#[test]
fn attributes_reach_the_catalogue_in_gitlabs_format() {
    let world = app("ruby");
    let catalog = world.ruby(
        "require 'yaml'; YAML.unsafe_load_file('all_queues.yml').to_h { |entry| [entry[:worker_name], entry.inspect] }",
    );
    assert_eq!(
        catalog["Billing::HTMLInvoiceWorker"],
        r#"{:name=>"billing:billing_html_invoice", :worker_name=>"Billing::HTMLInvoiceWorker", :feature_category=>:shop, "#.to_owned()
            + ":has_external_dependencies=>true, :urgency=>:high, :resource_boundary=>:cpu, :weight=>1, :idempotent=>true, :tags=>[:pdf, :money], :queue_namespace=>:billing}"
    );
    for (class, name) in [("PlainWorker", "plain"), ("OwnWorker", "own"), ("Act", "default")] {
        assert_mentions(catalog[class].as_str().unwrap(), &[&format!(":name=>\"{name}\"")]);
    }
    assert_eq!(catalog.get("BaseWorker"), None);
}

#[test]
fn jobs_are_routed_limited_and_given_context() {
    for (ruby, _) in sidekiqs() {
        let world = app(&ruby);
        let refusal = world.ruby(
            r#"invoice = Billing::HTMLInvoiceWorker
               Posse.with_context(user: "ann", correlation_id: "c1") { invoice.perform_async("parent") }
               invoice.bulk_perform_async_with_contexts(%w[b c], arguments_proc: ->(name) { name }, context_proc: ->(name) { { user: name } })
               invoice.perform_in(0.1, "large", "x" * 5000)
               invoice.set(queue: "chosen").perform_async("d")
               begin; invoice.perform_async(Random.bytes(2000).unpack1("H*")); rescue Posse::ExceedLimitError => e; e.message; end"#,
        );
        assert_mentions(refusal.as_str().unwrap(), &["exceeds payload size limit", "4004 bytes"]);
        let users: Vec<_> =
            world.redis.jobs("queue:urgent").iter().map(|job| json!([job["meta.user"], job["retry"]])).collect();
        assert_eq!((json!(users), world.redis.size("queue:chosen")), (json!([["ann", 3], ["b", 3], ["c", 3]]), 1));

        let daemon = world.run(&["urgent,plain"]);
        daemon.await_nth(5, ": done");
        let done = daemon.saying(": done");
        let find =
            |key: &str, value: Value| done.iter().find(|line| line[key] == value).unwrap_or_else(|| panic!("{key}"));
        let child = find("class", json!("PlainWorker"));
        let context = ["correlation_id", "meta.user", "meta.project", "meta.caller_id", "meta.feature_category"]
            .map(|name| child[name].clone());
        assert_eq!(context, ["c1", "ann", "p", "Billing::HTMLInvoiceWorker", "shop"]);
        assert_eq!(find("compressed", json!(true))["extra.billing_html_invoice_worker.size"], 5000);
        assert_eq!(find("meta.user", json!("b"))["args"], json!(["b"]));
    }
}

#[test]
fn with_the_gem_plain_sidekiq_runs_compressed_jobs() {
    let world = app("ruby");
    world.ruby("Act.perform_async('digest ' + 'x' * 5000)");
    assert_eq!(world.redis.jobs("queue:default")[0]["compressed"], true);
    let _sidekiq = world.sidekiq(&[]);
    assert_eq!(world.await_ledger("digest", 1)[0]["bytes"], 5000);
}

#[test]
fn the_signatures_are_valid_and_cover_the_methods_that_exist() {
    let world = World::new();
    let check = format!(
        "require '{}'; require 'rbs'
         loader = RBS::EnvironmentLoader.new.tap {{ |it| it.add(path: Pathname('{}')) }}
         environment = RBS::Environment.from_loader(loader).resolve_type_names
         builder = RBS::DefinitionBuilder.new(env: environment)
         own = ->(definition, name) {{ definition.methods.select {{ |_, method| method.defined_in == name }}.keys - %i[initialize new] }}
         environment.class_decls.keys.select {{ |name| name.to_s.start_with?('::Posse') }}.flat_map do |name|
           real = Object.const_get(name.to_s)
           signed = own.call(builder.build_instance(name), name)
           unreal = signed - real.public_instance_methods + own.call(builder.build_singleton(name), name) - real.methods
           unsigned = name.to_s.include?('Batch') ? real.public_instance_methods(false) - signed : []
           (unreal + unsigned).map {{ |method| \"#{{name}} #{{method}}\" }}
         end",
        source("clients/ruby/lib/posse.rb"),
        source("clients/ruby/sig")
    );
    assert_eq!(world.ruby(&check), json!([]));
}
