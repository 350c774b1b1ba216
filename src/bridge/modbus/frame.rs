//! Decodes Modbus TCP requests and encodes their responses. This module does no I/O.
//!
//! Section numbers are those of the Modbus Application Protocol Specification V1.1b3.

use rmodbus::ModbusProto;
use rmodbus::consts::ModbusFunction;
use rmodbus::server::{ModbusFrame, Read, Write};

/// The MBAP header up to its length field, which counts the bytes that follow.
const PREFIX: usize = 6;
/// The length field covers a unit identifier and a PDU of 1 to 253 bytes (4.1).
const LENGTHS: std::ops::RangeInclusive<usize> = 2..=254;
/// Set in the function code of an exception response (7).
const EXCEPTION: u8 = 0x80;

/// The four tables of the data model (4.3).
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Table {
    Coil,
    DiscreteInput,
    HoldingRegister,
    InputRegister,
}

/// Exception codes (7). rmodbus has its own list, but numbers the gateway codes one too low.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Exception {
    IllegalFunction = 0x01,
    IllegalDataAddress = 0x02,
    IllegalDataValue = 0x03,
    DeviceFailure = 0x04,
    DeviceBusy = 0x06,
    GatewayTargetSilent = 0x0b,
}

/// What a well-formed request asks. A bit is 0 or 1.
#[derive(Debug, Eq, PartialEq)]
pub(crate) struct Query {
    pub table: Table,
    pub start: u16,
    pub count: u16,
    /// The values to write; `None` for a read.
    pub values: Option<Vec<u16>>,
}

/// What [`split`] found at the start of the received bytes.
#[derive(Debug, Eq, PartialEq)]
pub(crate) enum Split {
    /// Not yet a whole frame.
    Partial,
    Frame(Frame),
    /// A whole frame of another protocol, which is dropped unanswered.
    Foreign,
    /// The length field is invalid, so the start of the next frame cannot be found.
    Broken,
}

/// One whole request, of at least a header and a function code.
#[derive(Debug, Eq, PartialEq)]
pub(crate) struct Frame(Vec<u8>);

/// Takes the first frame out of `bytes`, if it is all there.
pub(crate) fn split(bytes: &mut Vec<u8>) -> Split {
    let [_, _, p0, p1, l0, l1, ..] = bytes[..] else {
        return Split::Partial;
    };
    let length = usize::from(u16::from_be_bytes([l0, l1]));
    if !LENGTHS.contains(&length) {
        return Split::Broken;
    }
    if bytes.len() < PREFIX + length {
        return Split::Partial;
    }
    let frame = bytes.drain(..PREFIX + length).collect();
    match [p0, p1] {
        [0, 0] => Split::Frame(Frame(frame)),
        _ => Split::Foreign,
    }
}

impl Frame {
    /// Decodes the request. The checks come in the order of the state diagrams in section 6:
    /// function, then quantity and structure, then address.
    pub(crate) fn query(&self, writable: bool) -> Result<Query, Exception> {
        use ModbusFunction::*;
        let function =
            ModbusFunction::try_from(self.function()).map_err(|_| Exception::IllegalFunction)?;
        let (table, writes) = match function {
            GetCoils => (Table::Coil, false),
            GetDiscretes => (Table::DiscreteInput, false),
            GetHoldings => (Table::HoldingRegister, false),
            GetInputs => (Table::InputRegister, false),
            SetCoil | SetCoilsBulk => (Table::Coil, true),
            SetHolding | SetHoldingsBulk => (Table::HoldingRegister, true),
        };
        if writes && !writable {
            return Err(Exception::IllegalFunction);
        }
        let query = self.decode(&mut Vec::new(), |frame| {
            let values = match writes {
                true => Some(unpack(frame.get_external_write().ok()?)),
                false => None,
            };
            Some(Query {
                table,
                start: frame.reg,
                count: frame.count,
                values,
            })
        });
        let query = query.ok_or(Exception::IllegalDataValue)?;
        match query.start.checked_add(query.count - 1) {
            Some(_) => Ok(query),
            None => Err(Exception::IllegalDataAddress),
        }
    }

    /// The normal response: `values` for a read, an echo for a write.
    pub(crate) fn answer(&self, values: &[u16]) -> Vec<u8> {
        let mut response = Vec::new();
        let built = self.decode(&mut response, |frame| {
            if !frame.readonly {
                return frame.process_external_write(Ok(())).ok();
            }
            pack(frame.get_external_read().ok()?, values);
            Some(())
        });
        match built {
            Some(()) => response,
            None => self.refuse(Exception::DeviceFailure),
        }
    }

    /// The exception response (7).
    pub(crate) fn refuse(&self, code: Exception) -> Vec<u8> {
        let function = self.function() | EXCEPTION;
        [&self.0[..4], &[0, 3, self.unit(), function, code as u8]].concat()
    }

    fn unit(&self) -> u8 {
        self.0[PREFIX]
    }

    fn function(&self) -> u8 {
        self.0[PREFIX + 1]
    }

    /// Whether the data is as long as its count fields say. rmodbus uses those fields as indexes
    /// without checking them.
    fn is_whole(&self) -> bool {
        let [_, _, high, low, ref rest @ ..] = self.0[PREFIX + 2..] else {
            return false;
        };
        let count = usize::from(u16::from_be_bytes([high, low]));
        let has_data = |bytes| matches!(rest, [n, data @ ..] if usize::from(*n) == bytes && data.len() == bytes);
        match ModbusFunction::try_from(self.function()) {
            Ok(ModbusFunction::SetCoil | ModbusFunction::SetHolding) => rest.is_empty(),
            Ok(ModbusFunction::SetCoilsBulk) => count > 0 && has_data(count.div_ceil(8)),
            Ok(ModbusFunction::SetHoldingsBulk) => count > 0 && has_data(count * 2),
            Ok(_) => count > 0 && rest.is_empty(),
            Err(_) => false,
        }
    }

    fn decode<T>(
        &self,
        response: &mut Vec<u8>,
        then: impl FnOnce(&mut ModbusFrame<Vec<u8>>) -> Option<T>,
    ) -> Option<T> {
        if !self.is_whole() {
            return None;
        }
        // rmodbus uses the length field only to refuse more than 250 bytes, but 253 are legal.
        let mut bytes = self.0.clone();
        bytes[PREFIX - 1] = bytes[PREFIX - 1].min(250);
        // On TCP the unit identifier is ignored, and 0 does not mean broadcast.
        let mut frame = ModbusFrame::new(self.unit(), &bytes, ModbusProto::TcpUdp, response)
            .with_broadcast_units(&[]);
        frame.parse().ok().filter(|()| frame.error.is_none())?;
        then(&mut frame)
    }
}

fn unpack(write: Write) -> Vec<u16> {
    match write {
        Write::Bits(bits) => (0..usize::from(bits.count))
            .map(|n| u16::from(bits.data[n / 8] >> (n % 8) & 1))
            .collect(),
        Write::Words(words) => (words.data.chunks_exact(2))
            .map(|pair| u16::from_be_bytes([pair[0], pair[1]]))
            .collect(),
    }
}

fn pack(read: Read, values: &[u16]) {
    match read {
        Read::Bits(bits) => {
            for (byte, eight) in bits.buf.iter_mut().zip(values.chunks(8)) {
                *byte = (eight.iter().rev()).fold(0, |byte, &bit| byte << 1 | u8::from(bit != 0));
            }
        }
        Read::Words(words) => {
            for (pair, value) in words.buf.chunks_exact_mut(2).zip(values) {
                pair.copy_from_slice(&value.to_be_bytes());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn adu(pdu: &[u8]) -> Vec<u8> {
        [&[0x12, 0x34, 0, 0, 0, pdu.len() as u8 + 1, 0], pdu].concat()
    }

    fn frame(pdu: &[u8]) -> Frame {
        match split(&mut adu(pdu)) {
            Split::Frame(frame) => frame,
            other => panic!("{other:?}"),
        }
    }

    fn exception(pdu: &[u8]) -> u8 {
        frame(pdu).query(true).unwrap_err() as u8
    }

    #[test]
    fn the_specifications_read_examples_get_its_responses() {
        let coils = frame(&[0x01, 0x00, 0x13, 0x00, 0x13]);
        let query = coils.query(false).unwrap();
        assert_eq!(
            (query.table, query.start, query.count),
            (Table::Coil, 19, 19)
        );
        let states = [1, 0, 1, 1, 0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0, 1, 0, 1];
        assert_eq!(coils.answer(&states), adu(&[0x01, 0x03, 0xcd, 0x6b, 0x05]));
        assert_eq!(
            frame(&[0x03, 0x00, 0x6b, 0x00, 0x03]).answer(&[555, 0, 100]),
            adu(&[0x03, 0x06, 0x02, 0x2b, 0x00, 0x00, 0x00, 0x64])
        );
    }

    #[test]
    fn the_specifications_write_examples_are_decoded_and_echoed() {
        let examples: [(&[u8], &[u16]); 4] = [
            (&[0x05, 0x00, 0xac, 0xff, 0x00], &[1]),
            (&[0x06, 0x00, 0x01, 0x00, 0x03], &[3]),
            (
                &[0x0f, 0, 0x13, 0, 0x0a, 2, 0xcd, 0x01],
                &[1, 0, 1, 1, 0, 0, 1, 1, 1, 0],
            ),
            (&[0x10, 0, 0x01, 0, 0x02, 4, 0, 0x0a, 1, 2], &[10, 258]),
        ];
        for (pdu, values) in examples {
            assert_eq!(frame(pdu).query(true).unwrap().values.unwrap(), values);
            assert_eq!(frame(pdu).answer(&[]), adu(&pdu[..5]));
            assert_eq!(frame(pdu).query(false).unwrap_err() as u8, 1);
        }
    }

    #[test]
    fn the_largest_quantities_pass_and_one_more_is_an_illegal_value() {
        let write = |function, count: u16, bytes: u8| {
            let [high, low] = count.to_be_bytes();
            [
                vec![function, 0, 0, high, low, bytes],
                vec![0; bytes.into()],
            ]
            .concat()
        };
        assert_eq!(
            frame(&write(15, 1968, 246)).query(true).unwrap().count,
            1968
        );
        assert_eq!(frame(&write(16, 123, 246)).query(true).unwrap().count, 123);
        assert_eq!(frame(&[1, 0, 0, 0x07, 0xd0]).answer(&[]).len(), 9 + 250);
        assert_eq!(frame(&[4, 0, 0, 0, 125]).answer(&[]).len(), 9 + 250);
        assert_eq!(exception(&write(15, 1969, 247)), 3);
        assert_eq!(exception(&[2, 0, 0, 0x07, 0xd1]), 3);
        assert_eq!(exception(&[3, 0, 0, 0, 126]), 3);
    }

    #[test]
    fn a_malformed_request_gets_the_exception_for_its_fault() {
        for pdu in [
            &[0x07][..],
            &[0x00],
            &[0x2b, 0x0e, 1, 0],
            &[0x81, 0, 0, 0, 1],
        ] {
            assert_eq!(exception(pdu), 1, "{pdu:?}");
        }
        assert_eq!(exception(&[1, 0xff, 0xff, 0, 2]), 2);
        for pdu in [
            &[1][..],
            &[1, 0, 0, 0],
            &[1, 0, 0, 0, 0],
            &[1, 0, 0, 0, 1, 0],
            &[5, 0, 0, 0, 1],
            &[15, 0, 0, 0, 0, 0],
            &[15, 0, 0, 0, 9, 1, 0xff],
            &[15, 0, 0, 0, 8, 2, 0xff],
            &[16, 0, 0, 0, 1, 2, 0],
        ] {
            assert_eq!(exception(pdu), 3, "{pdu:?}");
        }
        let refusal = frame(&[0x01, 0x04, 0xa1, 0, 1]).refuse(Exception::IllegalDataAddress);
        assert_eq!(refusal, adu(&[0x81, 0x02]));
    }

    #[test]
    fn a_header_decides_where_the_next_frame_starts() {
        let read = adu(&[1, 0, 0, 0, 1]);
        for length in 0..read.len() {
            assert_eq!(split(&mut read[..length].to_vec()), Split::Partial);
        }
        let mut bytes = [&[0, 0, 0, 1, 0, 2, 1, 1], &read[..]].concat();
        assert_eq!(split(&mut bytes), Split::Foreign);
        assert_eq!(bytes, read);
        for [high, low] in [[0, 0], [0, 1], [0, 255], [1, 6]] {
            assert_eq!(split(&mut vec![0, 0, 0, 0, high, low]), Split::Broken);
        }
    }

    #[test]
    fn any_request_gets_one_whole_response() {
        let mut random = fastrand::Rng::with_seed(502);
        let mut accepted = 0;
        for _ in 0..50_000 {
            let mut pdu = vec![random.u8(..18)];
            let length = random.choice([4, 4, 6, 7, 9, 252]).unwrap() - random.usize(..2);
            pdu.extend((0..length).map(|_| random.choice([0, 0, 1, 2, 8, 0xff]).unwrap()));
            let request = frame(&pdu);
            let mut response = match request.query(true) {
                Ok(query) => {
                    accepted += 1;
                    let response = request.answer(&vec![1; query.count.into()]);
                    assert_eq!(response[7], pdu[0]);
                    response
                }
                Err(code) => request.refuse(code),
            };
            assert!(matches!(split(&mut response), Split::Frame(_)), "{pdu:?}");
            assert!(response.is_empty());
        }
        assert!(accepted > 100);
    }
}
