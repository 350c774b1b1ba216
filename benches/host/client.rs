//! The one client that talks to the daemon and to the echo alike.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

/// Requests, and how each line that comes back must begin. The rest of a reply is its time.
#[derive(Clone, Default)]
pub struct Exchange {
    requests: String,
    replies: String,
}

impl Exchange {
    pub fn set(line: &str, on: bool) -> Self {
        let values = json!({ "values": { line: on } });
        let result = format!("{{\"values\":{}", values["values"]);
        Self {
            requests: request("set", &values),
            replies: format!("{{\"jsonrpc\":\"2.0\",\"id\":1,\"result\":{result}\n"),
        }
    }

    /// Turns a line on and off again, in `count` requests.
    pub fn blink(line: &str, count: usize) -> Self {
        assert!(count.is_multiple_of(2));
        let once = Self::set(line, true).then(&Self::set(line, false));
        once.repeated(count / 2)
    }

    pub fn then(self, next: &Self) -> Self {
        Self {
            requests: self.requests + &next.requests,
            replies: self.replies + &next.replies,
        }
    }

    pub fn repeated(&self, count: usize) -> Self {
        Self {
            requests: self.requests.repeat(count),
            replies: self.replies.repeat(count),
        }
    }

    /// The same requests, as an echo answers them.
    pub fn echoed(&self) -> Self {
        Self {
            requests: self.requests.clone(),
            replies: self.requests.clone(),
        }
    }
}

/// Spaced as Python's `json.dumps` does it.
fn request(method: &str, params: &Value) -> String {
    let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
    request.to_string().replace(':', ": ").replace(',', ", ") + "\n"
}

/// Its socket blocks. It starts with no timeout, since that adds a timer to every read.
pub struct Client(BufReader<UnixStream>);

impl Client {
    pub fn new(socket: UnixStream) -> Self {
        Self(BufReader::with_capacity(64 << 10, socket))
    }

    pub fn with_timeout(self) -> Self {
        let timeout = Some(Duration::from_secs(10));
        self.0.get_ref().set_read_timeout(timeout).unwrap();
        self
    }

    pub fn send(&mut self, exchange: &Exchange) {
        self.write(&exchange.requests);
    }

    pub fn expect(&mut self, exchange: &Exchange) {
        let mut got = Vec::with_capacity(256);
        for wanted in exchange.replies.lines() {
            got.clear();
            self.0.read_until(b'\n', &mut got).unwrap();
            assert!(
                got.starts_with(wanted.as_bytes()),
                "wanted {wanted:.200}, and got {:.200}",
                String::from_utf8_lossy(&got)
            );
        }
    }

    pub fn exchange(&mut self, exchange: &Exchange) {
        self.send(exchange);
        self.expect(exchange);
    }

    pub fn ask(&mut self, method: &str, params: &Value) {
        self.write(&request(method, params));
    }

    /// Waits for a reply that is no error.
    pub fn result(&mut self) {
        let reply = self.message();
        assert!(reply["result"].is_object(), "{reply}");
    }

    pub fn call(&mut self, method: &str, params: &Value) {
        self.ask(method, params);
        self.result();
    }

    /// No names means every line.
    pub fn watch(&mut self, names: &[&str]) {
        self.call("watch", &json!({ "names": names }));
    }

    pub fn message(&mut self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        let count = self.0.read_line(&mut line).expect("a message");
        assert!(count > 0, "the server closed the connection");
        line
    }

    fn write(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }
}
