//! Storage addressed by small, stable numbers.
//!
//! It grows a page at a time, so growing copies nothing and never holds the old and the new table at once.

use std::ops::{Index, IndexMut};

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Pages of so many entries fill the allocator's own pages almost exactly.
const PAGE: usize = 1 << 9;

pub trait Id: Copy {
    fn new(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($type:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes, Immutable)]
        #[repr(transparent)]
        pub struct $name(pub $type);

        impl Id for $name {
            #[inline]
            fn new(index: usize) -> Self {
                $name(index as $type)
            }

            #[inline]
            fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

ids! {
    /// An entry of the table.
    PrefixId(u32);
    /// An interned attribute set.
    AttrId(u32);
    NextHopId(u32);
    /// A source of routes.
    PeerId(u16);
    /// A next-hop group of the FIB.
    GroupNumber(u32);
}

/// A free place holds `T::default()`.
pub struct Slab<I, T> {
    pages: Vec<Box<[T; PAGE]>>,
    /// Places ever handed out.
    reach: usize,
    free: Vec<I>,
}

impl<I, T> Default for Slab<I, T> {
    fn default() -> Self {
        Slab { pages: Vec::new(), reach: 0, free: Vec::new() }
    }
}

impl<I: Id, T: Default> Slab<I, T> {
    #[inline]
    pub fn insert(&mut self, value: T) -> I {
        let id = self.free.pop().unwrap_or_else(|| {
            if self.reach == self.pages.len() * PAGE {
                self.grow();
            }
            self.reach += 1;
            I::new(self.reach - 1)
        });
        self[id] = value;
        id
    }

    #[cold]
    fn grow(&mut self) {
        let page: Box<[T]> = std::iter::repeat_with(T::default).take(PAGE).collect();
        self.pages.extend(page.try_into().ok());
    }

    pub fn remove(&mut self, id: I) -> T {
        self.free.push(id);
        std::mem::take(&mut self[id])
    }

    pub fn len(&self) -> usize {
        self.reach - self.free.len()
    }

    /// Every id that has been in use, free ones included.
    pub fn ids(&self) -> impl Iterator<Item = I> + use<I, T> {
        (0..self.reach).map(I::new)
    }

    pub fn reach(&self) -> usize {
        self.reach
    }
}

impl<I: Id, T> Index<I> for Slab<I, T> {
    type Output = T;

    #[inline]
    fn index(&self, id: I) -> &T {
        &self.pages[id.index() / PAGE][id.index() % PAGE]
    }
}

impl<I: Id, T> IndexMut<I> for Slab<I, T> {
    #[inline]
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.pages[id.index() / PAGE][id.index() % PAGE]
    }
}
