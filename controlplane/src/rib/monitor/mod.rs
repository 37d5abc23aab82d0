//! Those who follow the table from outside: BMP collectors, MRT dumps and `watch`. None of them can change a route.

mod bmp;
mod dump;
mod watch;

pub use self::bmp::Collectors;
pub use self::dump::Dump;
pub use self::watch::Watchers;
