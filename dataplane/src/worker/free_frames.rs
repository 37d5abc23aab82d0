//! The frames of a UMEM that nobody has.
//!
//! They are handed out in the order of their addresses, round and round. The kernel keeps a record for each frame in
//! that same order, and writes to it for every packet. A stack of free frames soon gets shuffled, and each record then
//! costs a cache miss that the CPU cannot foresee.

use xsk_rs::FrameDesc;

const WORD: usize = u64::BITS as usize;

/// A set of numbers that gives them back in rotation.
struct Rotation {
    bits: Vec<u64>,
    count: usize,
    /// The word that numbers are being taken from.
    at: usize,
    /// The words that take part in the rotation. The others are a reserve, which stays out of the cache until needed.
    usual: usize,
}

impl Rotation {
    fn full(count: usize, usual: usize) -> Rotation {
        let bits = vec![0; count.div_ceil(WORD)];
        let mut set = Rotation { usual: usual.div_ceil(WORD).min(bits.len()), bits, count: 0, at: 0 };
        (0..count).for_each(|number| set.insert(number));
        set
    }

    #[inline(always)]
    fn insert(&mut self, number: usize) {
        let (word, bit) = (&mut self.bits[number / WORD], 1 << (number % WORD));
        self.count += usize::from(*word & bit == 0);
        *word |= bit;
    }

    #[inline(always)]
    fn take(&mut self) -> Option<usize> {
        self.count = self.count.checked_sub(1)?;
        if self.bits[self.at] == 0 {
            let (next, words) = (self.usual.min(self.at + 1), self.bits.len());
            self.at = (next..self.usual).chain(0..next).chain(self.usual..words).find(|&at| self.bits[at] != 0)?;
        }
        let word = self.bits[self.at];
        self.bits[self.at] = word & (word - 1);
        Some(self.at * WORD + word.trailing_zeros() as usize)
    }
}

pub struct FreeFrames {
    /// Every frame, free or not, by its number.
    frames: Vec<FrameDesc>,
    /// An address shifted by so much is its frame's number.
    shift: u32,
    free: Rotation,
    /// Room for the descriptors that go to a ring or come from one.
    batch: Vec<FrameDesc>,
}

impl FreeFrames {
    /// `frames` are the UMEM's first, in order. All but the `usual` first ones are used only when those are not free.
    pub fn new(frames: Vec<FrameDesc>, frame_bytes: usize, usual: usize) -> FreeFrames {
        let (free, batch) = (Rotation::full(frames.len(), usual), Vec::with_capacity(frames.len()));
        FreeFrames { frames, shift: frame_bytes.ilog2(), free, batch }
    }

    pub fn len(&self) -> usize {
        self.free.count
    }

    #[inline(always)]
    pub fn push(&mut self, frame: FrameDesc) {
        self.free.insert(frame.addr() >> self.shift);
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<FrameDesc> {
        self.free.take().map(|number| self.frames[number])
    }

    /// Offers up to `most` frames to `produce`, which says how many of them it has taken. Gives that count.
    #[inline]
    pub fn hand_out(&mut self, most: usize, produce: impl FnOnce(&[FrameDesc]) -> usize) -> usize {
        self.batch.clear();
        self.batch.extend(std::iter::from_fn(|| self.free.take()).take(most).map(|number| self.frames[number]));
        let count = produce(&self.batch);
        self.batch[count..].iter().for_each(|frame| self.free.insert(frame.addr() >> self.shift));
        count
    }

    /// Takes back up to `most` frames from `consume`, which says how many it has written. Gives that count.
    #[inline]
    pub fn take_back(&mut self, most: usize, consume: impl FnOnce(&mut [FrameDesc]) -> usize) -> usize {
        self.batch.resize(most, FrameDesc::default());
        let count = consume(&mut self.batch);
        self.batch[..count].iter().for_each(|frame| self.free.insert(frame.addr() >> self.shift));
        count
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn however_numbers_come_back_they_go_out_rising_and_once_each_and_the_reserve_goes_last() {
        let (mut random, mut set) = (fastrand::Rng::with_seed(1), Rotation::full(1000, 640));
        let mut out = VecDeque::from_iter((0..400).map_while(|_| set.take()));
        let (mut last, mut falls) = (0, 0);
        for _ in 0..400 {
            let mut returned = Vec::from_iter(out.drain(..random.usize(1..100)));
            random.shuffle(&mut returned);
            returned.iter().for_each(|&number| set.insert(number));
            for number in returned.iter().map_while(|_| set.take()) {
                assert!(number < 640 && !out.contains(&number), "{number}");
                falls += usize::from(std::mem::replace(&mut last, number) > number);
                out.push_back(number);
            }
        }
        assert!(falls < 40, "of about 20,000 numbers, {falls} were below the one before");
        out.extend(std::iter::from_fn(|| set.take()));
        out.make_contiguous().sort_unstable();
        assert!(out.into_iter().eq(0..1000) && set.count == 0);
    }
}
