//! The dashboard and its API.

use std::io::{Read, Write};
use std::process::Command;

use crate::support::*;

const PAGES: [&str; 9] =
    ["", "queues", "queue?name=default", "classes", "jobs", "failures", "processes", "batches", "schedule"];
const MARKUP: &str = "<img src=x id=injected>\"'</td>";

/// Gives the status and all of the reply.
fn request(port: u16, line: &str, headers: &[&str], body: &str) -> (u16, String) {
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    let host = (!headers.iter().any(|header| header.starts_with("Host"))).then_some("Host: localhost");
    let headers = String::from_iter(headers.iter().copied().chain(host).map(|header| format!("{header}\r\n")));
    write!(stream, "{line} HTTP/1.1\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply)
}

fn get(port: u16, path: &str) -> Value {
    serde_json::from_str(&try_http(port, "GET", &format!("/api/{path}"), "").unwrap().1).unwrap()
}

fn post(port: u16, action: &str, form: &str) -> String {
    let (status, reply) = request(port, &format!("POST /api/{action}"), &["Origin: http://localhost"], form);
    assert_eq!(status, 200, "{reply}");
    reply
}

fn serve(world: &World, settings: &str) -> (Daemon, u16) {
    let port = free_port();
    world.write("posse.rb", settings);
    let web =
        world.spawn(world.command(POSSE).args(["web", "--config", "posse.rb", "--web-address", &port.to_string()]));
    web.await_line("serving the dashboard");
    (web, port)
}

fn bury(world: &World, job: Value, error: &str) {
    let job = with(job, json!({ "error_class": error, "error_message": error, "failed_at": now(), "retry_count": 0 }));
    world.redis.tell(&["ZADD", "dead", &now().to_string(), &job.to_string()]);
}

fn await_text(browser: &Browser, selector: &str, words: &str) {
    let script = format!("return document.querySelector('{selector}')?.innerText ?? ''");
    until(&format!("the page to say {words:?}"), || browser.run(&script).as_str().unwrap().contains(words));
}

/// The page may refresh at any time, so a button is found and pressed in one step. Any dialogue is then filled in.
fn press(browser: &Browser, label: &str, typed: Option<&str>) {
    let script = format!(
        "const found = document.querySelector('main [aria-label^=\"{label}\"]'); found?.click(); return !!found"
    );
    until(&format!("the button {label:?}"), || browser.run(&script) == true);
    if let Some(text) = typed {
        browser.run(&format!("document.activeElement.value = '{text}'"));
    }
    if browser.run("return document.querySelector('dialog').open") == true {
        browser.click("dialog .primary");
    }
}

/// With `POSSE_TEST_SCREENSHOTS`, it also leaves pictures there, in Base64.
fn inspect(browser: &Browser, port: u16, pages: &[&str], state: &str) {
    let axe = std::fs::read_to_string(source("target/axe/axe.min.js"))
        .inspect_err(|_| skip("axe-core is absent; run script/fetch-axe"));
    for (page, (width, theme)) in pages.iter().flat_map(|page| [(page, (1280, "light")), (page, (390, "dark"))]) {
        let size = json!({ "width": width, "height": 1100, "deviceScaleFactor": 1, "mobile": width < 500 });
        browser.send("goog/cdp/execute", json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": size }));
        browser.visit(&format!("http://127.0.0.1:{port}/{page}"));
        let facts = browser.run(&format!(
            "document.documentElement.dataset.theme = '{theme}';
             return [!!document.querySelector('#injected'), document.documentElement.scrollWidth > {width}, document.querySelector('[aria-current]') === null]"
        ));
        assert_eq!(facts, json!([false, false, false]), "markup, overflow or an error on /{page} at {width}");
        if let Ok(axe) = &axe {
            let serious = "violations.filter(v => ['serious', 'critical'].includes(v.impact)).map(v => v.id + ': ' + v.nodes[0].html)";
            assert_eq!(
                browser.run(&format!("{axe}; return axe.run().then(({{ violations }}) => {serious})")),
                json!([]),
                "/{page} at {width}"
            );
        }
        if let Ok(directory) = std::env::var("POSSE_TEST_SCREENSHOTS") {
            std::fs::write(
                format!("{directory}/{state}-{width}-{}", page.split('?').next().unwrap()),
                browser.screenshot(),
            )
            .unwrap();
        }
    }
}

#[test]
fn an_incident_is_handled_from_the_overview() {
    let (world, port) = (World::new(), free_port());
    world.write("posse.rb", "posse['queues'] = { 'default' => { 'fair_by' => 'meta.user' } }");
    let flags = ["default", "--config", "posse.rb", "-c", "3", "-t", "1", "--lease", "6"];
    let daemons = [world.run(&[&flags[..], &["--web-address", &port.to_string()]].concat()), world.run(&flags)];
    world.push(job_of("StuckWorker", "stuck", &["await never"]));
    world.await_ledger("start", 1);
    let flood = json!({ "meta.user": "acme", "enqueued_at": now() - 600.0 });
    world.redis.push_all((0..3000).map(|number| with(job_of("ImportWorker", number, &["sleep 0.5"]), flood.clone())));
    (0..3).for_each(|number| bury(&world, job_of("MailWorker", format!("mail-{number}"), &[]), "Timeout"));
    bury(&world, job_of("MailWorker", "other", &[]), "TimeoutOfAnotherKind");

    let browser = Browser::open(&world);
    browser.visit(&format!("http://127.0.0.1:{port}/"));
    await_text(&browser, ".notices", "The key acme has 100% of them. About 100% are ImportWorker.");
    await_text(&browser, ".figures div:nth-child(2)", "10m");
    press(&browser, "Limit the key acme", Some("1"));
    await_text(&browser, "#outcome", "the key acme: 1 at once");
    browser.visit(&format!("http://127.0.0.1:{port}/"));
    await_text(&browser, ".notices", "The queue default is 10m");

    browser.visit(&format!("http://127.0.0.1:{port}/job?jid=stuck"));
    press(&browser, "Get a backtrace", None);
    await_text(&browser, "main", "do_await");
    browser.visit(&format!("http://127.0.0.1:{port}/"));
    press(&browser, "Cancel StuckWorker", None);
    await_text(&browser, "#outcome", "Cancelled 1 job: 1 running");

    browser.click("header a[href=failures]");
    press(&browser, "Retry 3 jobs of MailWorker", None);
    until("the mail to be sent", || world.jids("finish").iter().filter(|jid| jid.starts_with("mail")).count() == 3);
    assert_eq!(listed(&world, "dead"), "other");
    assert_eq!(daemons[0].saying("anonymous used the dashboard").len(), 4);

    browser.visit(&format!("http://127.0.0.1:{port}/classes"));
    await_text(&browser, "main", "ImportWorker");
    browser.run("const field = document.querySelector('.search input'); field.value = 'mail'; field.dispatchEvent(new Event('input', { bubbles: true }))");
    until("the list to narrow", || {
        browser.run("return document.querySelector('main').innerText.includes('ImportWorker')") == false
    });
}

#[test]
fn every_page_is_accessible_and_shows_markup_as_text_when_empty_and_busy() {
    let (world, port) = (World::new(), free_port());
    let (browser, (_web, empty)) = (Browser::open(&world), serve(&world, ""));
    inspect(&browser, empty, &PAGES, "empty");

    world.write("schedule.yml", json!({ MARKUP: { "class": "Noop", "cron": "0 3 * * *" } }).to_string());
    world.write("posse.rb", "posse['schedule'] = 'schedule.yml'; posse['web_show_arguments'] = true; posse['queues'] = { 'default' => { 'fair_by' => 'meta.user' } }");
    let _daemon =
        world.run(&["default", "-c", "1", "-t", "0", "--config", "posse.rb", "--web-address", &port.to_string()]);
    let marked = |jid: &str, queue: &str| json!({ "class": MARKUP, "jid": jid, "queue": queue, "args": [MARKUP], "meta.user": MARKUP, "enqueued_at": now() - 99.0 });
    world.push(act("running", &["await never"]));
    world.await_ledger("start", 1);
    world.redis.push_all([marked("a", "default"), marked("b", MARKUP)]);
    bury(&world, marked("c", "default"), MARKUP);
    world.posse(&["pause", "--class", MARKUP]).ok();
    world.posse(&["limit", "--queue", "default", "--key", MARKUP, "--concurrency", "1"]).ok();
    let batch = format!(
        "require '{}'; b = Posse::Batch.new; b.description = {}; b.jobs {{ Act.perform_in(999) }}; b.bid",
        source("clients/ruby/lib/posse.rb"),
        json!(MARKUP)
    );
    let batch = format!("batch?bid={}", world.ruby(&batch).as_str().unwrap());
    inspect(&browser, port, &[&PAGES[..], &["job?jid=c", &batch]].concat(), "busy");
    for page in ["", "queues", "jobs", "job?jid=c", "failures", "batches", "schedule"] {
        assert_mentions(&browser.visit(&format!("http://127.0.0.1:{port}/{page}")), &[MARKUP]);
    }
}

#[test]
fn each_guard_refuses() {
    let world = World::new();
    let (parent, message) = (json!({ "args": ["hunter2"] }), r#"no lock for {"args":["hunter2"]}"#);
    let copies =
        json!({ "lock_args": ["hunter2"], "parent": parent, "error_message": message, "error_backtrace": [message] });
    world.push(with(act("secret", &["hunter2"]), copies));
    let (web, port) = serve(&world, "posse['web_hosts'] = ['ops.example']");
    for (line, headers, expected) in [
        ("GET /", &["Host: ops.example:443"][..], 200),
        ("GET /", &["Host: other.example"], 403),
        ("GET /api/pause?queue=a", &[], 404),
        ("POST /api/pause", &[], 403),
        ("POST /api/pause", &["Origin: http://other.example"], 403),
        ("POST /api/pause", &["Origin: http://localhost", "Sec-Fetch-Site: same-site"], 403),
        ("POST /api/jobs/delete", &["Origin: http://localhost"], 400),
        ("POST /api/jobs/delete?place=default&class=", &["Origin: http://localhost"], 400),
        ("POST /api/jobs/delete?place=default&limit=1", &["Origin: http://localhost"], 400),
        ("POST /api/pause?class=Act&key=", &["Origin: http://localhost"], 400),
        ("POST /api/limit?class=Act&key=&concurrency=1", &["Origin: http://localhost"], 400),
        ("POST /api/resume?all=0", &["Origin: http://localhost"], 400),
    ] {
        let (status, reply) = request(port, line, headers, if line.ends_with("pause") { "queue=a" } else { "" });
        assert_eq!(status, expected, "{line} {headers:?}");
        assert_mentions(&reply, &["content-security-policy: default-src 'none'; script-src 'self';"]);
    }
    assert_eq!(posse_json(&world, "status")["pauses"], json!([]));
    post(port, "pause", "key=hunter2");
    web.await_line("used the dashboard: Paused");
    let shown = ["/jobs", "/job?jid=secret", "/api/jobs", "/queues"]
        .map(|path| request(port, &format!("GET {path}"), &[], "").1);
    assert!(
        shown[..3].iter().all(|page| page.contains("[FILTERED]"))
            && !(shown.concat() + &web.text()).contains("hunter2")
    );

    let (_web, port) = serve(&world, "posse['web_read_only'] = true");
    assert_eq!(request(port, "POST /api/resume", &["Origin: http://localhost"], "all=true").0, 403);
    assert!(!request(port, "GET /queues", &[], "").1.contains("action="));

    let (web, port) = serve(&world, "posse['web_password'] = 'sesame'");
    let statuses =
        ["X: none", "Authorization: Basic YW5uOndyb25n"].map(|login| request(port, "GET /posse.css", &[login], "").0);
    assert_eq!(statuses, [401, 401]);
    assert_eq!(
        request(
            port,
            "POST /api/resume",
            &["Authorization: Basic YW5uOnNlc2FtZQ==", "Sec-Fetch-Site: same-origin"],
            "all=true"
        )
        .0,
        200
    );
    assert_eq!(web.await_line("used the dashboard")["user"], "ann");
    assert!(!(posse_text(&world, "check --config posse.rb") + &web.text()).contains("sesame"));

    let (_web, port) = serve(&world, "posse['web_user_header'] = 'X-User'; posse['web_prefix'] = '/admin/posse/'");
    let asked = [
        ("/admin/posse/", "X: none"),
        ("/admin/posse/", "X-User: bob"),
        ("/admin/posse/api/status", "X-User: bob"),
        ("/admin/posse", "X-User: bob"),
        ("/queues", "X-User: bob"),
    ];
    assert_eq!(
        asked.map(|(path, header)| request(port, &format!("GET {path}"), &[header], "").0),
        [403, 200, 200, 307, 404]
    );

    for command in [&["web"][..], &["run", "default", "-r", &source("tests/apps/act.rb")]] {
        world
            .posse(&[command, &["--web-address", "0.0.0.0:0"]].concat())
            .refused(&["not on loopback", "POSSE_WEB_PASSWORD"]);
    }
}

#[test]
fn the_api_agrees_with_the_command_line_keeps_history_and_steers_a_daemon() {
    let world = World::new();
    world.write("schedule.yml", "nightly: { class: Act, cron: '0 3 1 1 *', queue: default }");
    let (_web, port) = serve(&world, "posse['schedule'] = 'schedule.yml'");
    world.push(act("fails", &["raise"]));
    assert_eq!(get(port, "status"), posse_json(&world, "status"));
    let daemon = world.run(&["default", "--lease", "3"]);
    post(port, "schedule/run", "name=nightly");
    world.await_ledger("finish", 1);

    let identity = || get(port, "status")["processes"][0]["identity"].as_str().unwrap().to_owned();
    let first = identity();
    post(port, "processes/reload", &format!("identity={first}"));
    until("the pool to be replaced", || {
        get(port, "status")["processes"].as_array().unwrap().len() == 1 && identity() != first
    });
    post(port, "processes/quiet", &format!("identity={}", identity()));
    daemon.await_nth(2, "is quiet");
    let sum = |name: &str| {
        get(port, "history?span=1w").as_array().unwrap().iter().map(|point| point[name].as_u64().unwrap()).sum::<u64>()
    };
    until("the history to be written", || sum("done") == 1 && sum("failed") >= 1 && sum("reloads") == 1);
    assert_eq!(get(port, "classes?search=act")[0]["name"], "Act");
    assert!(world.redis.lasting_keys().iter().all(|key| !key.contains("history")));
}

#[test]
fn the_dashboard_and_the_demand_follow_a_reload_only_if_it_succeeds() {
    let (world, web, metrics) = (World::new(), free_port(), free_port());
    world.expect_errors(&[NO_START, FAILED, "the restart has failed"]);
    let deploy = |name: &str, urgency: &str, app: &str| {
        world.write("schedule.yml", format!("{name}: {{ class: Act, cron: '0 3 1 1 *' }}"));
        world.write("all_queues.yml", format!("- {{ name: default, worker_name: Act, urgency: {urgency} }}"));
        world.write("initializer.rb", app);
    };
    deploy("old", "high", "");
    world.write("posse.rb", "posse['schedule'] = 'schedule.yml'; posse['pidfile'] = 'posse.pid'");
    let ports = ["--web-address", &web.to_string(), "--metrics-address", &metrics.to_string()];
    let _daemon = world.run(&[&["default", "--config", "posse.rb"], &ports[..]].concat());
    posse_text(&world, "pause --where urgency=low");

    deploy("broken", "low", "raise 'no'");
    world.posse(&["reload", "-P", "posse.pid"]).refused(&["the restart has failed"]);
    assert_eq!(get(web, "schedule")[0]["name"], "old");

    deploy("new", "low", "");
    posse_text(&world, "reload -P posse.pid");
    assert_eq!(get(web, "schedule")[0]["name"], "new");
    world.push(act("paused", &[]));
    until("the job to be held back", || posse_json(&world, "status")["waiting"][0]["jobs"] == 1);
    assert_eq!(total(&scrape(metrics), "posse_jobs_runnable", &[]), 0.0);
}

#[test]
fn a_reload_applies_the_dashboards_password_and_read_only_mode() {
    let (world, port) = (World::new(), free_port());
    world.expect_errors(&["the restart is refused"]);
    let configure = |more: &str| world.write("posse.rb", format!("posse['web_address'] = {port}\n{more}"));
    configure("posse['web_password'] = 'old'");
    let _daemon = world.run(&["default", "--config", "posse.rb", "-P", "posse.pid"]);
    let pause = |login: &str| {
        let headers = ["Origin: http://localhost", &format!("Authorization: Basic {login}")];
        request(port, "POST /api/pause", &headers, "queue=default").0
    };
    // These are `:old` and `:new` in Base64.
    let logins = ["Om9sZA==", "Om5ldw=="];
    assert_eq!(logins.map(pause), [200, 401]);

    configure("posse['web_password'] = 'new'; posse['web_read_only'] = true");
    world.posse(&["reload", "-P", "posse.pid"]).ok();
    assert_eq!(logins.map(pause), [401, 403]);
    configure("posse['web_prefix'] = '/jobs'");
    world.posse(&["reload", "-P", "posse.pid"]).refused(&["web_prefix", "full stop and start"]);
    assert_eq!(logins.map(pause), [401, 403]);
}

#[test]
fn any_host_sees_a_failed_reload_and_a_pool_that_is_down_or_keeps_crashing() {
    let world = World::new();
    world.expect_errors(&[NO_START, FAILED, KILLED, "the restart has failed"]);
    let mut daemon = world.run(&["default", "other", "-P", "posse.pid"]);
    // A dashboard without a daemon knows only what is in Redis.
    let (_web, port) = serve(&world, "");
    let await_on_page = |page: &str, words: &str| {
        until(words, || request(port, &format!("GET /{page}"), &["Connection: close"], "").1.contains(words));
    };
    world.posse(&["reload", "-P", "posse.pid"]).ok();
    await_on_page("processes", "succeeded");

    world.write("initializer.rb", "raise 'cannot reach postgres://app:hunter2@db/app'");
    world.posse(&["reload", "-P", "posse.pid"]).refused(&["failed at pool 0"]);
    await_on_page("", "failed at pool 0");
    signal(daemon.pool(), Signal::KILL);
    await_on_page("", "is down, and has crashed");
    until("a third crash", || daemon.saying("pool 1 (other) ended with").len() >= 3);
    let status = world.posse(&["status"]).ok();
    assert_mentions(&status, &["LAST RELOAD", "pool 1 (other) of the daemon", "is down", "cannot reach postgres"]);
    assert!(!(status + &world.redis.ask::<Vec<String>>(&["HVALS", "posse:3:daemons"]).concat()).contains("hunter2"));

    world.write("initializer.rb", "");
    let pool = || posse_json(&world, "status")["daemons"][0]["troubled_pools"][0].clone();
    assert!(
        wait_for("the pool to be back", || Some(pool()).filter(|pool| pool["is_down"] == false))["crashes"].as_u64()
            >= Some(3)
    );
    daemon.stop();
    assert_eq!(posse_json(&world, "status")["daemons"], json!([]));
}

#[test]
fn a_failed_reload_of_stock_sidekiq_is_seen_too() {
    let world = World::new();
    world.expect_errors(&[NO_START, FAILED, "the restart has failed"]);
    let mut daemon = world.run(&["default", "--stock-sidekiq", "-P", "posse.pid"]);
    world.write("initializer.rb", "raise 'a bad deploy'");
    world.posse(&["reload", "-P", "posse.pid"]).refused(&["failed at pool 0"]);
    until("the failure to be shown", || world.posse(&["status"]).ok().contains("failed at pool 0"));
    daemon.stop();
    assert_eq!(posse_json(&world, "status")["daemons"], json!([]));
}

#[test]
fn a_dashboard_beside_stock_sidekiq_must_be_told_its_redis() {
    let world = World::new();
    let check = ["check", "default", "--stock-sidekiq", "--web-address", "8080"];
    world.posse(&check).refused(&["web_address", "--redis-url"]);
    world.posse(&[&check[..], &["--redis-url", &world.redis.url()]].concat()).ok();
}

#[test]
fn the_demo_serves_a_busy_app_until_it_is_interrupted() {
    let (world, port) = (World::new(), free_port());
    let mut command: Command = world.command(POSSE);
    let mut demo = world.spawn(command.args(["demo", "--web", &port.to_string()]).env("TMPDIR", world.path("")));
    until("the flood to show", || {
        try_http(port, "GET", "/api/status", "").is_some_and(|(_, status)| status.contains("acme"))
    });
    demo.signal(Signal::INT);
    assert!(demo.wait().success());
}

#[test]
fn delete_all_reaches_only_the_jobs_that_the_search_shows() {
    let world = World::new();
    for (jid, class, error) in [("a", "A", "Timeout"), ("b", "A", "Refused"), ("c", "B", "Timeout"), ("d", "C", "X")] {
        bury(&world, job_of(class, jid, &[]), error);
    }
    let (browser, (_web, port)) = (Browser::open(&world), serve(&world, ""));

    // Pressing Search keeps every part of the filter that a link brought.
    browser.visit(&format!("http://127.0.0.1:{port}/jobs?place=dead&class=A&error_class=Timeout"));
    browser.click(".search button");
    assert_eq!(browser.run("return new URLSearchParams(location.search).get('error_class')"), "Timeout");
    press(&browser, "Delete all", None);
    await_text(&browser, "#outcome", "Deleted 1 job.");

    // Until the results of a search are on the page, its buttons are still those of the search before.
    browser.visit(&format!("http://127.0.0.1:{port}/jobs?place=dead"));
    let is_asked = browser.run(
        "const field = document.querySelector('.search [name=class]');
         field.value = 'B';
         field.dispatchEvent(new Event('input', { bubbles: true }));
         document.querySelector('[aria-label^=\"Delete all\"]').click();
         return document.querySelector('dialog').open",
    );
    assert_eq!(is_asked, false);
    press(&browser, "Delete all that match place dead and class B", None);
    await_text(&browser, "#outcome", "Deleted 1 job.");
    assert_eq!(world.redis.size("dead"), 2);
}
