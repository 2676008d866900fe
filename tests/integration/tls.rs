//! Posse trusts the certificates that the app's own client trusts, and no others.

use crate::support::*;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
const LOCALHOST: &str = "subjectAltName=DNS:localhost";

fn openssl(world: &World, line: &str) {
    Finished::of(world.command("openssl").args(line.split_whitespace()), b"").ok();
}

fn authority(world: &World, name: &str, subject: &str, more: &str) {
    openssl(world, &format!("req -x509 {NEW_KEY} -subj /CN={subject} -keyout {name}.key -out {name}.crt {more}"));
}

/// With no extensions it is of X.509 version 1.
fn signed(world: &World, name: &str, subject: &str, issuer: &str, extensions: &str, days: i32) {
    openssl(world, &format!("req {NEW_KEY} -subj /CN={subject} -keyout {name}.key -out {name}.csr"));
    world.write("extensions", extensions);
    let file = if extensions.is_empty() { "" } else { "-extfile extensions" };
    openssl(
        world,
        &format!("x509 -req -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key -days {days} -out {name}.crt {file}"),
    );
}

fn server(world: &World, name: &str, more: &[&str]) -> (Redis, u16) {
    let (port, files) = (free_port(), [format!("../{name}.crt"), format!("../{name}.key")]);
    let options = ["--tls-port", &port.to_string(), "--tls-cert-file", &files[0], "--tls-key-file", &files[1]];
    let clients = ["--tls-ca-cert-file", "../ca.crt", "--tls-auth-clients", "no"];
    (Redis::start(&world.path(&format!("redis-{port}")), &[&options[..], &clients, more].concat()), port)
}

fn check(world: &World, port: u16, params: &str) -> Finished {
    let options = format!("{{ url: 'rediss://localhost:{port}', ssl_params: {{ {params} }} }}");
    world.write("initializer.rb", format!("require 'openssl'; Sidekiq.redis = {options}"));
    world.posse(&["check", "--boot", "-r", &source("tests/apps/act.rb")])
}

#[test]
fn a_certificate_is_accepted_or_refused_as_by_openssl() {
    let world = World::new();
    authority(&world, "ca", "ca", "");
    authority(&world, "forger", "ca", "");
    authority(&world, "narrow", "narrow", "-addext nameConstraints=critical,permitted;DNS:example.com");
    authority(&world, "own", "localhost", &format!("-addext {LOCALHOST}"));
    authority(&world, "no_ca", "no_ca", "-addext basicConstraints=critical,CA:FALSE");
    authority(&world, "short", "short", "-addext basicConstraints=critical,CA:TRUE,pathlen:0");
    let is_ca = "basicConstraints=critical,CA:TRUE";
    for (name, subject, issuer, extensions, days) in [
        ("link", "link", "ca", is_ca, 1),
        ("linked", "x", "link", LOCALHOST, 1),
        ("weak_link", "weak_link", "ca", &format!("{is_ca}\nkeyUsage=digitalSignature"), 1),
        ("weakly_linked", "x", "weak_link", LOCALHOST, 1),
        ("far_link", "far_link", "short", is_ca, 1),
        ("far_linked", "x", "far_link", LOCALHOST, 1),
        ("by_no_ca", "x", "no_ca", LOCALHOST, 1),
        ("for_lists", "localhost", "ca", "keyUsage=cRLSign", 1),
        ("good", "x", "ca", LOCALHOST, 1),
        ("elsewhere", "localhost", "ca", "subjectAltName=DNS:elsewhere", 1),
        ("subject", "localhost", "ca", "keyUsage=digitalSignature", 1),
        ("v1", "localhost", "ca", "", 1),
        ("v1_elsewhere", "elsewhere", "ca", "", 1),
        ("v1_forged", "localhost", "forger", "", 1),
        ("v1_narrow", "localhost", "narrow", "", 1),
        ("expired", "localhost", "ca", "", -1),
        ("client_only", "localhost", "ca", "extendedKeyUsage=clientAuth", 1),
    ] {
        signed(&world, name, subject, issuer, extensions, days);
        if issuer.ends_with("link") {
            let pem = |name: &str| std::fs::read(world.path(&format!("{name}.crt"))).unwrap();
            world.write(&format!("{name}.crt"), [pem(name), pem(issuer)].concat());
        }
    }
    let (ca, store) = ("ca_file: 'ca.crt'", "cert_store: OpenSSL::X509::Store.new.tap { _1.add_file('ca.crt') }");
    let (any_name, untrusted) = ("ca_file: 'ca.crt', verify_hostname: false", Some("is not signed by an authority"));
    for (name, params, refusal) in [
        ("good", store, None),
        ("linked", ca, None),
        ("linked", "ca_file: 'ca.crt', verify_depth: 0", Some("longer chain")),
        ("weakly_linked", ca, Some("may not sign")),
        ("far_linked", "ca_file: 'short.crt'", Some("may not sign")),
        ("by_no_ca", "ca_file: 'no_ca.crt'", Some("may not sign")),
        ("for_lists", ca, Some("is not for a server")),
        ("good", "", untrusted),
        ("good", "ca_file: 'good.crt'", untrusted),
        ("own", "ca_file: 'own.crt'", None),
        ("own", any_name, untrusted),
        ("own", store, untrusted),
        ("elsewhere", any_name, None),
        ("elsewhere", ca, Some("is for elsewhere, not for localhost")),
        ("subject", ca, None),
        ("v1", ca, None),
        ("v1_elsewhere", ca, Some("is for elsewhere")),
        ("v1_forged", ca, untrusted),
        ("v1_forged", "verify_mode: OpenSSL::SSL::VERIFY_NONE", None),
        ("expired", any_name, Some("is valid only from")),
        ("client_only", ca, Some("is not for a server")),
    ] {
        let protocol = if refusal.is_none() && name.starts_with("v1_") { "TLSv1.2" } else { "TLSv1.2 TLSv1.3" };
        let (_redis, port) = server(&world, name, &["--tls-protocols", protocol]);
        let finished = check(&world, port, params);
        let by_ruby = world.ruby("(Sidekiq.redis(&:ping) rescue nil)");
        assert_eq!(
            (finished.code == Some(0), by_ruby == "PONG"),
            (refusal.is_none(), refusal.is_none()),
            "{name}, {params}: {finished:#?}"
        );
        assert_mentions(&finished.out, &Vec::from_iter(refusal));
    }

    // Posse is the stricter here, since it cannot do what these ask.
    let (_redis, port) = server(&world, "v1_narrow", &[]);
    assert_mentions(&check(&world, port, "ca_file: 'narrow.crt'").out, &["error", "TLS certificate"]);
    assert_mentions(&check(&world, port, "verify_callback: ->(*) { true }").out, &["cannot honour verify_callback"]);
    let revoking = "cert_store: OpenSSL::X509::Store.new.tap { _1.flags = OpenSSL::X509::V_FLAG_CRL_CHECK }";
    assert_mentions(&check(&world, port, revoking).out, &["cannot honour a cert_store with revocation lists"]);
}

#[test]
fn a_client_certificate_is_sent_and_a_missing_one_stops_the_start() {
    let world = World::new();
    world.expect_errors(&[NO_START, FAILED]);
    authority(&world, "ca", "ca", "");
    signed(&world, "server", "server", "ca", LOCALHOST, 1);
    signed(&world, "link", "link", "ca", "basicConstraints=critical,CA:TRUE", 1);
    signed(&world, "client", "client", "link", "", 1);
    let pem = |name: &str| std::fs::read(world.path(name)).unwrap();
    world.write("client.crt", [pem("client.crt"), pem("link.crt")].concat());
    let (redis, port) = server(&world, "server", &["--tls-auth-clients", "yes"]);
    let run = |settings: String| {
        world.write("posse.rb", settings.replace("r['", "gitlab_rails['redis_"));
        world.spawn(world.run_command(&["default", "--config", "posse.rb"]).env_remove("REDIS_URL"))
    };
    let place =
        format!("r['host'] = 'localhost'; r['port'] = {port}; r['ssl'] = true; r['tls_ca_cert_file'] = 'ca.crt'");
    let mut daemon = run(place.clone());
    assert_eq!(daemon.wait().code(), Some(1));
    assert_mentions(&daemon.text(), &["wants a TLS client certificate"]);

    redis.push_all([act("parent", &["enqueue"])]);
    let mut daemon = run(place + "; r['tls_client_cert_file'] = 'client.crt'; r['tls_client_key_file'] = 'client.key'");
    world.await_ledger("finish", 2);
    // A URL says nothing of certificates, so the file's are kept.
    let mut status = world.command(POSSE);
    Finished::of(
        status.args(["status", "--config", "posse.rb"]).env("REDIS_URL", format!("rediss://localhost:{port}")),
        b"",
    )
    .ok();
    daemon.stop();

    let objects = "cert: OpenSSL::X509::Certificate.new(File.read('client.crt')), key: OpenSSL::PKey.read(File.read('client.key'))";
    check(
        &world,
        port,
        &format!(
            "ca_file: 'ca.crt', {objects}, extra_chain_cert: [OpenSSL::X509::Certificate.new(File.read('link.crt'))]"
        ),
    )
    .ok();
    assert_mentions(
        &check(&world, port, "cert: 'client.crt', key: 'link.key'").out,
        &["is not that of the client certificate"],
    );
}

#[test]
fn the_wrong_scheme_is_named() {
    let (world, plain) = (World::new(), free_port().to_string());
    authority(&world, "ca", "ca", "");
    let (_redis, secure) = server(&world, "ca", &["--port", &plain]);
    world.posse(&["status", "--redis-url", &format!("redis://localhost:{secure}")]).refused(&["try rediss://"]);
    world.posse(&["status", "--redis-url", &format!("rediss://localhost:{plain}")]).refused(&["try redis://"]);
}

#[test]
fn a_plain_sentinel_with_a_user_leads_to_a_tls_primary() {
    let Some(ruby) = sidekiq_8() else { return };
    let world = World::on(&ruby);
    authority(&world, "ca", "ca", "");
    signed(&world, "server", "x", "ca", "subjectAltName=IP:127.0.0.1", 1);
    let ((redis, port), sentinel_port) = (server(&world, "server", &[]), free_port().to_string());
    world.write(
        "sentinel/redis.conf",
        format!("sentinel monitor jobs 127.0.0.1 {port} 1\nuser default off\nuser app on >secret +@all &*\n"),
    );
    let _sentinel = Redis::start(&world.path("sentinel"), &["--port", &sentinel_port, "--sentinel"]);
    let sentinels = format!("['redis://127.0.0.1:{}', 'redis://app:secret@127.0.0.1:{sentinel_port}']", free_port());
    world.write(
        "initializer.rb",
        format!("Sidekiq.configure_server {{ _1.redis = {{ url: 'rediss://jobs', ssl_params: {{ ca_file: 'ca.crt' }}, sentinels: {sentinels} }} }}"),
    );
    redis.push_all([act("job", &[])]);
    world.run(&["default"]).await_line(": done");
}
