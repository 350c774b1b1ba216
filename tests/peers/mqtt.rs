//! `bridge mqtt` with Debian's mosquitto.

use nix::sys::signal::Signal;

use crate::PLANT;
use crate::common::{Job, Rig, until};
use crate::mosquitto::Mosquitto;

const AVAILABILITY: &str = "dio8255/n/availability";

#[track_caller]
fn await_log(job: &Job, words: &str) {
    until(words, || job.stderr().contains(words));
}

#[test]
fn a_retained_on_moves_nothing_whenever_it_is_published() {
    let (rig, broker) = (Rig::served(PLANT), Mosquitto::open());
    broker.publish("-r -t dio8255/n/pump/set -m ON");
    std::fs::write(broker.home.path("huge"), "ON".repeat(100_000)).unwrap();
    broker.publish("-r -t dio8255/n/speed/set -f huge");
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    broker.publish("-r -t dio8255/n/forward/set -m ON");
    broker.publish("-t dio8255/n/lamp/set -m ON");
    broker.await_payload("dio8255/n/lamp/state", "ON");
    assert_eq!(rig.moves().len(), 1, "{:?}", rig.moves());
    assert_eq!(
        bridge
            .stderr()
            .matches("retained command is ignored")
            .count(),
        1
    );
    assert!(!bridge.stderr().contains("lost broker"));
}

#[test]
fn a_retained_off_acts_when_it_is_published_and_never_again() {
    let (rig, broker) = (Rig::served(PLANT), Mosquitto::open());
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    rig.ok("set lamp=on");
    broker.publish("-r -t dio8255/n/lamp/set -m OFF");
    rig.await_level("rack:A1", 0);
    bridge.stop(Signal::SIGTERM).ok();
    broker.await_payload(AVAILABILITY, "offline");
    rig.ok("set lamp=on");
    let _bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    broker.publish("-t dio8255/n/pump/set -m ON");
    rig.await_level("rack:A0", 0);
    assert_eq!(rig.level("rack:A1"), 1);
}

#[test]
fn states_discovery_and_commands_return_after_the_broker_restarts() {
    let (rig, mut broker) = (Rig::served(PLANT), Mosquitto::open());
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    broker.job = None;
    await_log(&bridge, "lost broker");
    rig.ok("sim drive door=on");
    broker.start();
    broker.await_payload(AVAILABILITY, "online");
    broker.await_payload("dio8255/n/door/state", "ON");
    broker.await_payload("dio8255/n/pump/state", "OFF");
    let discovery = broker.subscribe("homeassistant/#");
    // Nine lines and a count, five outputs' starts and hours, three faults and the last refusal.
    until("every entity", || discovery.topics().len() == 24);
    broker.publish("-t dio8255/n/pump/set -m ON");
    rig.await_level("rack:A0", 0);
}

#[test]
fn a_dead_daemon_or_bridge_shows_as_offline_and_nothing_is_kept_for_it() {
    let (mut rig, broker) = (Rig::served(PLANT), Mosquitto::open());
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    rig.stop(Signal::SIGKILL);
    broker.await_payload(AVAILABILITY, "offline");
    rig.serve();
    broker.await_payload(AVAILABILITY, "online");
    bridge.stop(Signal::SIGKILL);
    broker.await_payload(AVAILABILITY, "offline");
    broker.publish("-t dio8255/n/pump/set -m ON");
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    broker.publish("-t dio8255/n/lamp/set -m ON");
    broker.await_payload("dio8255/n/lamp/state", "ON");
    assert_eq!(rig.level("rack:A0"), 1);
    bridge.stop(Signal::SIGTERM).ok();
    broker.await_payload(AVAILABILITY, "offline");
}

#[test]
fn a_read_only_restart_replaces_the_switches_with_sensors() {
    let (rig, broker) = (Rig::served(PLANT), Mosquitto::open());
    let bridge = broker.bridge(&rig, "--node n --write");
    let all = broker.subscribe("#");
    all.await_latest(AVAILABILITY, "online");
    drop(bridge);
    let _bridge = broker.bridge(&rig, "--node n");
    all.await_latest("homeassistant/switch/dio8255_n/pump/config", "(null)");
    let sensor = "homeassistant/binary_sensor/dio8255_n/pump/config";
    until("the sensor", || all.topics().contains(sensor));
}

#[test]
fn twenty_nodes_are_each_switched_and_watched_from_one_client() {
    let broker = Mosquitto::open();
    let plant = include_str!("node.toml");
    let rigs: Vec<_> = (0..20).map(|_| Rig::served(plant)).collect();
    let start = |(n, rig)| broker.bridge(rig, &format!("--node n{n} --write"));
    let _bridges: Vec<_> = rigs.iter().enumerate().map(start).collect();
    let client = broker.subscribe("dio8255/#");
    for (n, rig) in rigs.iter().enumerate() {
        client.await_latest(&format!("dio8255/n{n}/availability"), "online");
        rig.ok("sim wire A0 B0");
        assert_eq!(
            rig.level("A0"),
            1,
            "another node's command reached node {n}"
        );
        broker.publish(&format!("-t dio8255/n{n}/relay/set -m ON"));
        client.await_latest(&format!("dio8255/n{n}/contact/state"), "ON");
        client.await_latest(&format!("dio8255/n{n}/relay/state"), "ON");
        assert_eq!(rig.level("A0"), 0);
    }
}

const CERTIFICATES: &str = "
    new='openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'
    for ca in ca stranger; do $new -subj /CN=$ca -keyout $ca.key -out $ca.pem; done
    for leaf in broker node; do
        $new -subj /CN=$leaf -keyout $leaf.key -out $leaf.pem -CA ca.pem -CAkey ca.key \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
    done
    echo 'two words' >right
    echo 'other words' >wrong
    mosquitto_passwd -b -c users shed 'two words'
";
const TLS: &str = "cafile ca.pem\ncertfile broker.pem\nkeyfile broker.key\npassword_file users";

fn secure_broker(settings: &str) -> Mosquitto {
    let home = Rig::new("");
    home.shell(CERTIFICATES).finish().ok();
    let mut broker = Mosquitto::with(home, &format!("{TLS}\n{settings}"));
    broker.login = "--cafile ca.pem --cert node.pem --key node.key -u shed -P 'two words'".into();
    broker
}

/// Starts a bridge. In `flags`, `@` stands for the broker's directory.
fn secure_bridge(broker: &Mosquitto, rig: &Rig, flags: &str) -> Job {
    let flags = flags.replace('@', broker.home.path("").to_str().unwrap());
    broker.bridge(rig, &format!("--node n --write --username shed {flags}"))
}

#[test]
fn tls_and_a_password_work_and_each_mistake_is_named() {
    let (rig, broker) = (Rig::served(PLANT), secure_broker(""));
    for (flags, words) in [
        (
            "--ca-file @ca.pem --password-file @wrong",
            "refused the login",
        ),
        (
            "--ca-file @stranger.pem --password-file @right",
            "check --ca-file",
        ),
        ("--password-file @right", "--tls"),
    ] {
        let bridge = secure_bridge(&broker, &rig, flags);
        await_log(&bridge, words);
        assert!(!bridge.stderr().contains("words") && !bridge.stderr().contains("connected to"));
    }
    let _bridge = secure_bridge(&broker, &rig, "--ca-file @ca.pem --password-file @right");
    broker.await_payload(AVAILABILITY, "online");
    broker.publish("-t dio8255/n/pump/set -m ON");
    rig.await_level("rack:A0", 0);
}

#[test]
fn a_client_certificate_and_the_systems_authorities_work() {
    let (rig, broker) = (
        Rig::served(PLANT),
        secure_broker("require_certificate true"),
    );
    let mut bridge = rig.command(&format!(
        "bridge mqtt --broker 127.0.0.1:{} --node n --tls",
        broker.port
    ));
    bridge.args(["--username", "shed"]);
    for (variable, file) in [
        ("SSL_CERT_FILE", "ca.pem"),
        ("DIO8255_MQTT_PASSWORD_FILE", "right"),
        ("DIO8255_MQTT_CERT_FILE", "node.pem"),
        ("DIO8255_MQTT_KEY_FILE", "node.key"),
    ] {
        bridge.env(variable, broker.home.path(file));
    }
    let _bridge = Job::start(&mut bridge);
    broker.await_payload(AVAILABILITY, "online");
}

#[test]
fn an_on_that_waited_in_a_frozen_broker_is_dropped() {
    let (rig, broker) = (Rig::served(PLANT), Mosquitto::open());
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    let mut publisher = broker.client("mosquitto_pub", "-l -t dio8255/n/pump/set");
    publisher.write(b"ready?\n");
    await_log(&bridge, "ready?");
    let server = broker.job.as_ref().unwrap();
    server.signal(Signal::SIGSTOP);
    std::thread::sleep(std::time::Duration::from_millis(500));
    publisher.write(b"ON\n");
    std::thread::sleep(std::time::Duration::from_secs(3));
    server.signal(Signal::SIGCONT);
    await_log(&bridge, "held up");
    assert_eq!(rig.moves(), [""; 0]);
}

#[test]
fn each_limit_of_a_broker_is_named() {
    let rig = Rig::served(PLANT);
    for limit in [
        "max_qos 0",
        "retain_available false",
        "max_packet_size 40",
        "max_packet_size 200",
        "max_packet_size 400",
        "message_size_limit 200",
    ] {
        let broker = Mosquitto::with(Rig::new(""), &format!("allow_anonymous true\n{limit}"));
        let bridge = broker.bridge(&rig, "--node n --write");
        await_log(&bridge, limit.split(' ').next().unwrap());
        assert!(!bridge.stderr().contains("with MQTT 3"), "{limit}");
    }
}

#[test]
fn a_broker_with_tight_limits_still_gets_states_and_gives_commands() {
    let limits = "max_inflight_messages 1\nmax_keepalive 10\nmax_packet_size 400";
    let broker = Mosquitto::with(Rig::new(""), &format!("allow_anonymous true\n{limits}"));
    let rig = Rig::served(PLANT);
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    broker.publish("-t dio8255/n/lamp/set -m TOGGLE");
    broker.await_payload("dio8255/n/lamp/state", "ON");
    assert!(!bridge.stderr().contains("lost broker"));
}
