//! A private mosquitto on loopback, and its command-line clients.

use std::net::TcpListener;

use crate::common::{Job, Rig, eventually, until};

/// Below the range of outgoing connections, so that none takes it during a restart.
pub fn free_port() -> u16 {
    eventually("a free port", || {
        let port = fastrand::u16(20_000..32_000);
        TcpListener::bind(("127.0.0.1", port)).ok().map(|_| port)
    })
}

pub struct Mosquitto {
    /// Lends its directory, which the broker's files are in.
    pub home: Rig,
    pub port: u16,
    /// Extra options for the clients.
    pub login: String,
    pub job: Option<Job>,
}

impl Mosquitto {
    pub fn open() -> Self {
        Self::with(Rig::new(""), "allow_anonymous true")
    }

    pub fn with(home: Rig, settings: &str) -> Self {
        let port = free_port();
        // Under root, `user root` stops it becoming a user that cannot read the directory.
        let config = format!("user root\nlistener {port} 127.0.0.1\n{settings}\n");
        std::fs::write(home.path("mosquitto.conf"), config).unwrap();
        let mut broker = Self {
            home,
            port,
            login: String::new(),
            job: None,
        };
        broker.start();
        broker
    }

    /// Starts the broker, with nothing retained.
    pub fn start(&mut self) {
        self.job = None;
        let job = self.home.shell("exec mosquitto -c mosquitto.conf");
        until("mosquitto to listen", || job.stderr().contains(" running"));
        self.job = Some(job);
    }

    pub fn bridge(&self, rig: &Rig, flags: &str) -> Job {
        rig.start(&format!(
            "bridge mqtt --broker 127.0.0.1:{} {flags}",
            self.port
        ))
    }

    pub fn client(&self, program: &str, options: &str) -> Job {
        let (port, login) = (self.port, &self.login);
        self.home.shell(&format!(
            "exec {program} -h 127.0.0.1 -p {port} {login} {options}"
        ))
    }

    #[track_caller]
    pub fn publish(&self, options: &str) {
        self.client("mosquitto_pub -q 1", options).finish().ok();
    }

    pub fn subscribe(&self, filter: &str) -> Subscriber {
        Subscriber(self.client("mosquitto_sub -v", &format!("-t '{filter}'")))
    }

    /// Waits until a new subscriber finds `payload` on `topic`.
    #[track_caller]
    pub fn await_payload(&self, topic: &str, payload: &str) {
        self.subscribe(topic).await_latest(topic, payload);
    }
}

pub struct Subscriber(Job);

impl Subscriber {
    /// The payloads that `topic` has had.
    pub fn payloads(&self, topic: &str) -> Vec<String> {
        let (text, start) = (self.0.stdout(), format!("{topic} "));
        let payloads = text.lines().filter_map(|line| line.strip_prefix(&start));
        payloads.map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn await_latest(&self, topic: &str, payload: &str) {
        until(&format!("{payload} on {topic}"), || {
            self.payloads(topic)
                .last()
                .is_some_and(|last| last == payload)
        });
    }

    /// The topics that it has heard.
    pub fn topics(&self) -> std::collections::BTreeSet<String> {
        let topic = |line: &str| line.split(' ').next().unwrap().to_owned();
        self.0.stdout().lines().map(topic).collect()
    }
}
