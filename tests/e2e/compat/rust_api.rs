//! The product stays off the types that are kept only for programs written against a release.

use anyhow::Result;

use crate::sources;

#[test]
fn nothing_but_the_compat_modules_uses_the_released_configuration_types() -> Result<()> {
    let is_compat = |path: &str| path.contains("compat");
    let uses_them = |text: &str| ["common::config::", "crate::config::"].iter().any(|path| text.contains(path));
    let files = sources::rust_files()?;
    let users: Vec<_> =
        files.iter().filter(|(path, text)| !is_compat(path) && uses_them(text)).map(|it| &it.0).collect();
    assert!(users.is_empty(), "{users:?} should import from `configuration`, not `config`");
    Ok(())
}
