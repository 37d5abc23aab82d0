//! The control packet (RFC 5880 section 4.1).

use std::time::Duration;

pub(super) const LENGTH: usize = 24;

const VERSION: u8 = 1;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const INDEPENDENT: u8 = 0x08;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    AdminDown,
    Down,
    Init,
    Up,
}

/// A control packet. We take no echo packets, so the field for their interval is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Packet {
    pub diagnostic: u8,
    pub state: State,
    pub poll: bool,
    pub is_final: bool,
    /// The C bit: the sender's BFD outlives its control plane. Ours does not.
    pub independent: bool,
    pub demand: bool,
    pub multiplier: u8,
    pub my_discriminator: u32,
    /// The receiver's discriminator, or 0 while the sender does not know it.
    pub your_discriminator: u32,
    pub desired_transmit: Duration,
    pub required_receive: Duration,
}

impl Packet {
    /// Reads a packet. `None` if section 6.8.6 says to discard it, as it does all that are authenticated.
    pub fn parse(bytes: &[u8]) -> Option<Packet> {
        let &[[first, flags, multiplier, length], my_discriminator, your_discriminator, transmit, receive, _echo, ..] =
            bytes.as_chunks().0
        else {
            return None;
        };
        let interval = |field| Duration::from_micros(u32::from_be_bytes(field).into());
        let packet = Packet {
            diagnostic: first & 0x1f,
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            independent: flags & INDEPENDENT != 0,
            demand: flags & DEMAND != 0,
            multiplier,
            my_discriminator: u32::from_be_bytes(my_discriminator),
            your_discriminator: u32::from_be_bytes(your_discriminator),
            desired_transmit: interval(transmit),
            required_receive: interval(receive),
        };
        let well_formed = first >> 5 == VERSION
            && (LENGTH..=bytes.len()).contains(&length.into())
            && flags & (AUTHENTICATED | MULTIPOINT) == 0
            && multiplier != 0
            && packet.my_discriminator != 0
            && (packet.your_discriminator != 0 || matches!(packet.state, State::AdminDown | State::Down));
        well_formed.then_some(packet)
    }

    pub fn bytes(&self) -> [u8; LENGTH] {
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let flags = (self.state as u8) << 6
            | bit(self.poll, POLL)
            | bit(self.is_final, FINAL)
            | bit(self.independent, INDEPENDENT)
            | bit(self.demand, DEMAND);
        let interval = |time: Duration| u32::try_from(time.as_micros()).unwrap_or(u32::MAX).to_be_bytes();
        let mut bytes = [0; LENGTH];
        bytes.as_chunks_mut().0[..5].copy_from_slice(&[
            [VERSION << 5 | self.diagnostic, flags, self.multiplier, LENGTH as u8],
            self.my_discriminator.to_be_bytes(),
            self.your_discriminator.to_be_bytes(),
            interval(self.desired_transmit),
            interval(self.required_receive),
        ]);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UP: [u8; LENGTH] =
        [0x21, 0xe0, 3, 24, 0, 0, 0, 7, 0, 0, 0, 9, 0, 0, 0xc3, 0x50, 0, 0x0f, 0x42, 0x40, 0, 0, 0, 0];

    #[test]
    fn bytes_and_values_agree_in_both_directions() {
        let packet = Packet {
            diagnostic: 1,
            state: State::Up,
            poll: true,
            is_final: false,
            independent: false,
            demand: false,
            multiplier: 3,
            my_discriminator: 7,
            your_discriminator: 9,
            desired_transmit: Duration::from_millis(50),
            required_receive: Duration::from_secs(1),
        };
        assert_eq!((Packet::parse(&UP), packet.bytes()), (Some(packet), UP));
    }

    #[test]
    fn each_kind_of_malformed_packet_is_discarded() {
        for (at, byte) in [(0, 0x41), (1, 0xc4), (1, 0xc1), (2, 0), (3, 23), (3, 25), (7, 0), (11, 0)] {
            let mut bytes = UP;
            bytes[at] = byte;
            assert_eq!(Packet::parse(&bytes), None, "byte {at} as {byte:#x}");
        }
        assert!((0..LENGTH).all(|cut| Packet::parse(&UP[..cut]).is_none()));
    }
}
