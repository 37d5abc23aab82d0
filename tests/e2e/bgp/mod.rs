//! The BGP speaker against other daemons, and against a scripted neighbour for what no daemon will send.
//!
//! Each scenario is a star with Peregrine in the middle, and checks the neighbours' own tables.

mod bfd;
mod capabilities;
mod connections;
mod daemons;
mod diagnosis;
mod dry_run;
mod helper;
mod kept_routes;
mod load;
mod model;
mod origination;
mod policy;
mod relaying;
mod reload;
mod restart;
mod script;
mod security;
mod star;
mod topologies;
