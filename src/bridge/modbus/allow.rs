//! `--allow`: the addresses from which masters may write and feed.

use std::net::IpAddr;
use std::str::FromStr;

/// The addresses that begin with the same bits as one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prefix {
    address: IpAddr,
    /// How many of the last bits may differ.
    host_bits: u32,
}

impl Prefix {
    /// A socket that listens on `[::]` shows an IPv4 master as `::ffff:a.b.c.d`. That is still an
    /// IPv4 address, which no prefix of IPv6's own takes in.
    pub(super) fn contains(self, address: IpAddr) -> bool {
        let differing = match (self.address, address.to_canonical()) {
            (IpAddr::V4(ours), IpAddr::V4(other)) => u128::from(ours.to_bits() ^ other.to_bits()),
            (IpAddr::V6(ours), IpAddr::V6(other)) => ours.to_bits() ^ other.to_bits(),
            _ => return false,
        };
        u128::BITS - differing.leading_zeros() <= self.host_bits
    }
}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, length) = match text.trim().split_once('/') {
            Some((address, length)) => (address, Some(length)),
            None => (text.trim(), None),
        };
        let address: IpAddr = (address.parse())
            .map_err(|_| "write an IP address or a prefix, like 192.168.1.20 or 192.168.1.0/24")?;
        if address.to_canonical() != address {
            return Err("write an IPv4 address without ::ffff:");
        }
        let bits: u32 = if address.is_ipv4() { 32 } else { 128 };
        let length = length.map_or(Some(bits), |length| length.parse().ok());
        let host_bits = (length.and_then(|length| bits.checked_sub(length)))
            .ok_or("the length after the slash is 0 to 32 for IPv4, and 0 to 128 for IPv6")?;
        Ok(Self { address, host_bits })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_takes_in_its_own_addresses_and_no_neighbour() {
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
    fn anything_else_is_refused() {
        let texts = "plc 192.0.2 192.0.2.0/ 192.0.2.0/33 ::/129 /8 192.0.2.1:502 ::ffff:192.0.2.1";
        for text in texts.split(' ').chain([""]) {
            assert!(text.parse::<Prefix>().is_err(), "{text}");
        }
    }
}
