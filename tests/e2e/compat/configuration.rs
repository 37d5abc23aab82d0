//! Every released key of the configuration file is still read, and means what it meant.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use peregrine_bench::lab::output;
use peregrine_common::{config, configuration};

use super::{THIS_BUILD, released_program, stored};

#[test]
fn a_file_with_every_released_key_and_keyword_passes_check() -> Result<()> {
    for program in [released_program(), PathBuf::from(THIS_BUILD)] {
        let said = output(Command::new(program).args(["check", "-c"]).arg(stored("every-key.toml")))?;
        assert!(said.contains("is valid: AS 65000, 8 neighbors"), "{said}");
    }
    Ok(())
}

#[test]
fn the_released_types_read_that_file_and_convert_to_what_the_product_reads() -> Result<()> {
    let file = stored("every-key.toml");
    let (released, current) = (config::Config::load(&file)?, configuration::Config::load(&file)?);
    assert_eq!(released.neighbors[1].password, Some(config::Secret("from a file".into())));
    assert_eq!(released.prefix_sets["customers"].ranges().len(), 2);
    let converted = configuration::Config::from(&released);
    assert_eq!(converted.neighbors, current.neighbors);
    assert_eq!(converted.policies, current.policies);
    assert_eq!((&converted.router, &converted.kernel), (&current.router, &current.kernel));
    assert_eq!(converted.dataplane, current.dataplane);
    Ok(())
}
