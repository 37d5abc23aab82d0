//! The paths of one prefix, in 16 bytes of its entry.
//!
//! Most prefixes have a path from each of a few full feeds. One path needs no allocation, and up to four need no
//! length or capacity beside them.

use std::ops::{Deref, DerefMut, Range};

use super::entry::Path;

#[derive(Default)]
pub enum PathList {
    #[default]
    Empty,
    One(Path),
    Two(Box<[Path; 2]>),
    /// How many of the four places are in use, and the places.
    Few(u8, Box<[Path; 4]>),
    #[expect(clippy::box_collection, reason = "a `Vec` would make every entry larger")]
    Many(Box<Vec<Path>>),
}

/// Puts `path` at `at` among a few paths, whose last place is free.
#[inline]
fn move_back(paths: &mut [Path], at: usize, mut path: Path) {
    paths[at..].iter_mut().for_each(|place| std::mem::swap(place, &mut path));
}

impl PathList {
    #[inline]
    pub(super) fn insert(&mut self, at: usize, path: Path) {
        match self {
            PathList::Empty => *self = PathList::One(path),
            PathList::One(only) => *self = PathList::Two(Box::new(if at == 0 { [path, *only] } else { [*only, path] })),
            PathList::Two(two) => {
                let mut paths = Box::new([two[0], two[1], path, path]);
                move_back(&mut paths[..3], at, path);
                *self = PathList::Few(3, paths);
            }
            PathList::Few(count @ ..4, paths) => {
                *count += 1;
                move_back(&mut paths[..usize::from(*count)], at, path);
            }
            PathList::Few(_, paths) => {
                let mut more = Vec::with_capacity(8);
                more.extend_from_slice(&paths[..]);
                more.insert(at, path);
                *self = PathList::Many(Box::new(more));
            }
            PathList::Many(paths) => {
                if paths.len() == paths.capacity() {
                    paths.reserve_exact(paths.len() / 2);
                }
                paths.insert(at, path);
            }
        }
    }

    /// Removes the paths at `places`. Room is kept for them to come back, unless it is a lot.
    #[inline]
    pub(super) fn remove(&mut self, places: Range<usize>) {
        let left = self.len() - places.len();
        match self {
            _ if places.is_empty() => {}
            PathList::Two(paths) if left == 1 => *self = PathList::One(paths[1 - places.start]),
            PathList::Few(count, paths) if left > 0 => {
                paths.copy_within(places.end.., places.start);
                *count = left as u8;
            }
            PathList::Many(paths) if left > 0 => {
                paths.drain(places);
                if paths.capacity() > 64.max(4 * left) {
                    paths.shrink_to_fit();
                }
            }
            _ => *self = PathList::Empty,
        }
    }
}

impl Deref for PathList {
    type Target = [Path];

    #[inline]
    fn deref(&self) -> &[Path] {
        match self {
            PathList::Empty => &[],
            PathList::One(path) => std::slice::from_ref(path),
            PathList::Two(paths) => &paths[..],
            PathList::Few(count, paths) => &paths[..usize::from(*count).min(4)],
            PathList::Many(paths) => paths,
        }
    }
}

impl DerefMut for PathList {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Path] {
        match self {
            PathList::Empty => &mut [],
            PathList::One(path) => std::slice::from_mut(path),
            PathList::Two(paths) => &mut paths[..],
            PathList::Few(count, paths) => &mut paths[..usize::from(*count).min(4)],
            PathList::Many(paths) => paths,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::slab::{AttrId, PeerId};
    use super::*;

    #[test]
    fn a_list_of_paths_agrees_with_a_vector() {
        let mut random = fastrand::Rng::with_seed(13);
        let (mut list, mut model) = (PathList::default(), Vec::new());
        for step in 0..20_000 {
            let at = random.usize(..=model.len());
            if random.u16(..=2 + step / 1000 % 2 * 60) > 0 {
                let path = Path::new(PeerId(step), 0, AttrId(0), 0);
                list.insert(at, path);
                model.insert(at, path);
            } else {
                let start = if random.bool() { at } else { 0 };
                let places = start..random.usize(start..=model.len());
                list.remove(places.clone());
                model.drain(places);
            }
            assert_eq!(list[..], model);
        }
    }
}
