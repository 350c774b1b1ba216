//! `--allow`: the addresses from which masters may write outputs and feed the `--watchdog`.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

/// One address, or a network.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prefix(IpNet);

impl Prefix {
    /// A socket that listens on `[::]` shows an IPv4 master as `::ffff:a.b.c.d`. That is still an
    /// IPv4 address, which no IPv6 prefix contains.
    pub(super) fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let network = (text.parse::<IpNet>())
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| "write an IP address or a prefix, like 192.168.1.20 or 192.168.1.0/24")?;
        if network.addr().to_canonical() != network.addr() {
            return Err("write an IPv4 address without ::ffff:");
        }
        Ok(Self(network))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_contains_its_own_addresses_and_no_neighbour() {
        for (prefix, inside, outside) in [
            ("192.0.2.7", "192.0.2.7", "192.0.2.6"),
            ("192.0.2.7", "::ffff:192.0.2.7", "::192.0.2.7"),
            ("192.0.2.128/25", "192.0.2.255", "192.0.2.127"),
            ("192.0.2.9/24", "192.0.2.0", "192.0.3.9"),
            ("0.0.0.0/0", "203.0.113.1", "::1"),
            ("::/0", "2001:db8::1", "::ffff:192.0.2.7"),
            ("2001:db8::/32", "2001:db8:ffff::1", "2001:db9::"),
        ] {
            let prefix: Prefix = prefix.parse().unwrap();
            assert!(prefix.contains(inside.parse().unwrap()), "{inside}");
            assert!(!prefix.contains(outside.parse().unwrap()), "{outside}");
        }
    }

    #[test]
    fn text_that_is_not_an_address_or_prefix_is_refused() {
        let texts = "plc 192.0.2 192.0.2.0/ 192.0.2.0/33 ::/129 /8 192.0.2.1:502 ::ffff:192.0.2.1";
        for text in texts.split(' ').chain([""]) {
            assert!(text.parse::<Prefix>().is_err(), "{text}");
        }
    }
}
