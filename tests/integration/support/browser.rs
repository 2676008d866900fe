use std::process::Stdio;

use super::*;

/// Headless Chromium, through its WebDriver server.
pub struct Browser {
    port: u16,
    session: String,
    _driver: Daemon,
}

impl Browser {
    pub fn open(world: &World) -> Self {
        let port = free_port();
        let driver = world.spawn(
            world
                .command("chromedriver")
                .arg(format!("--port={port}"))
                .env("HOME", world.path(""))
                .stderr(Stdio::null()),
        );
        until("chromedriver", || try_http(port, "GET", "/status", "").is_some());
        let profile = format!("--user-data-dir={}", world.path("profile").display());
        let flags = [
            "--headless",
            "--no-sandbox",
            "--window-size=1400,1200",
            "--disable-gpu",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &profile,
        ];
        let options = json!({ "capabilities": { "alwaysMatch": { "unhandledPromptBehavior": "accept", "goog:chromeOptions": { "args": flags } } } });
        let reply: Value =
            serde_json::from_str(&try_http(port, "POST", "/session", &options.to_string()).unwrap().1).unwrap();
        Self {
            port,
            session: reply["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{reply}")).into(),
            _driver: driver,
        }
    }

    pub fn send(&self, path: &str, body: Value) -> Value {
        let (status, reply) =
            try_http(self.port, "POST", &format!("/session/{}/{path}", self.session), &body.to_string()).unwrap();
        assert_eq!(status, 200, "{path}: {reply}");
        serde_json::from_str::<Value>(&reply).unwrap()["value"].take()
    }

    /// Opens a page, and returns its text.
    pub fn visit(&self, url: &str) -> String {
        self.send("url", json!({ "url": url }));
        self.send(
            "execute/sync",
            json!({ "script": "window.confirm = () => true; return document.body.innerText", "args": [] }),
        )
        .as_str()
        .unwrap()
        .into()
    }

    /// Runs the body of a function in the page, and waits if that gives a promise.
    pub fn run(&self, script: &str) -> Value {
        self.send("execute/sync", json!({ "script": script, "args": [] }))
    }

    pub fn screenshot(&self) -> String {
        let (_, reply) = try_http(self.port, "GET", &format!("/session/{}/screenshot", self.session), "").unwrap();
        serde_json::from_str::<Value>(&reply).unwrap()["value"].as_str().unwrap().into()
    }

    pub fn click(&self, selector: &str) {
        let element = self.send("element", json!({ "using": "css selector", "value": selector }));
        self.send(
            &format!("element/{}/click", element.as_object().unwrap().values().next().unwrap().as_str().unwrap()),
            json!({}),
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        try_http(self.port, "DELETE", &format!("/session/{}", self.session), "");
    }
}
