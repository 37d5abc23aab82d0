//! Macros that declare a constant or a structure once, for both Rust and C.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

/// A type that C can declare.
pub trait CType {
    fn declare(name: &str) -> String;
}

macro_rules! c_integers {
    ($($c:literal: $($rust:ty),*;)*) => {$($(
        impl CType for $rust {
            fn declare(name: &str) -> String {
                format!("{} {name}", $c)
            }
        }
    )*)*};
}

c_integers! {
    "u8": u8, AtomicU8;
    "u16": u16, AtomicU16;
    "u32": u32, AtomicU32;
    "u64": u64, AtomicU64;
}

impl<T: CType, const N: usize> CType for [T; N] {
    fn declare(name: &str) -> String {
        T::declare(&format!("{name}[{N}]"))
    }
}

/// Declares constants, and `c_constants()`, which gives their `#define`s.
macro_rules! constants {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $value:expr;)*) => {
        $($(#[$doc])* pub const $name: $type = $value;)*

        pub(super) fn c_constants() -> String {
            [$(format!("#define {} {:#x}\n", stringify!($name), $name)),*].concat()
        }
    };
}

/// Declares structures, and `c_structures()`, which gives their C form with a check of every offset.
macro_rules! structures {
    ($($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* })*) => {
        $(
            $(#[$doc])*
            #[repr(C)]
            pub struct $name {
                $($(#[$field_doc])* pub $field: $type,)*
            }

            impl crate::declare::CType for $name {
                fn declare(name: &str) -> String {
                    format!("struct {} {name}", stringify!($name))
                }
            }
        )*

        pub(super) fn c_structures() -> String {
            let mut c = String::new();
            $(
                let name = stringify!($name);
                c += &format!("struct {name} {{\n");
                $(c += &format!("\t{};\n", <$type as crate::declare::CType>::declare(stringify!($field)));)*
                c += "};\n";
                $(
                    let (field, offset) = (stringify!($field), std::mem::offset_of!($name, $field));
                    c += &format!("_Static_assert(__builtin_offsetof(struct {name}, {field}) == {offset}, \"\");\n");
                )*
            )*
            c
        }
    };
}

/// Declares [`DropReason`](crate::layout::DropReason), and `c_reasons()`, which gives a `DROP_` constant for each.
macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $text:literal,)*) => {
        /// Why a packet was dropped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            /// Every reason, in the order of their numbers.
            pub const ALL: &[DropReason] = &[$(DropReason::$variant),*];

            /// The name in metrics, traces and the manual.
            pub const fn name(self) -> &'static str {
                match self {
                    $(DropReason::$variant => $text,)*
                }
            }
        }

        pub(super) fn c_reasons() -> String {
            let define = |reason: &DropReason| {
                let name = reason.name().to_uppercase().replace('-', "_");
                format!("#define DROP_{name} {}\n", reason.counter())
            };
            DropReason::ALL.iter().map(define).collect()
        }
    };
}

pub(crate) use {constants, reasons, structures};
