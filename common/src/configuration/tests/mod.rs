//! Whole files, and what is said about each kind of fault.

mod files;
mod policies;

use std::fs;

use proptest::prelude::*;

use super::*;

const ROUTER: &str = "[router]\nasn = 65000\nid = \"192.0.2.1\"\n";
const NEIGHBOR: &str = "[[neighbor]]\naddress = \"192.0.2.2\"\nasn = 64500\n";

fn error_of(text: &str) -> ConfigError {
    Config::parse(text).expect_err(text)
}

fn rendered(error: &ConfigError) -> String {
    let mut shown = String::new();
    let handler = miette::GraphicalReportHandler::new_themed(miette::GraphicalTheme::none());
    error.diagnostic().inspect(|&diagnostic| handler.render_report(&mut shown, diagnostic).unwrap());
    format!("{error}\n{shown}")
}

#[test]
fn case_and_spelling_of_keys_and_keywords_do_not_matter() {
    let clean = "[router]\nasn = 65546\nid = '192.0.2.1'\n[dataplane]\ninterfaces = ['Eth1']\nengine = 'af-xdp'\n\
        [[neighbor]]\naddress = '2001:db8::a'\nasn = 64500\nfamilies = ['ipv4', 'ipv6']\npassive = true\nbfd = false\n\
        relationship = 'rs-client'\nimport = 'all'\nhold-seconds = 30\ndescription = 'True Name'\n";
    let typed = "[ROUTER]\nASN = '1.10'\nId = '192.0.2.1'\n[Dataplane]\nInterfaces = ['Eth1']\nengine = 'AF_XDP'\n\
        [[Neighbor]]\naddress = '2001:0DB8:0::A'\nasn = 'AS64500'\nfamilies = ['IPv4', 'IPV6']\npassive = True\n\
        bfd = FALSE\nrelationship = 'RS-Client'\nimport = 'ALL'\nhold_seconds = 30\ndescription = 'True Name'\n";
    assert_eq!(Config::parse(typed).unwrap(), Config::parse(clean).unwrap());
}

#[test]
fn a_fault_is_named_at_its_line_with_advice() {
    // Each case follows ROUTER, so its first line is line 4, and NEIGHBOR ends with line 6.
    let neighbor = |lines: &str| format!("{NEIGHBOR}{lines}");
    for (text, line, expected) in [
        ("anounce = []".into(), 4, "unknown key `anounce` in `router`; did you mean `announce`?"),
        ("[[neighbour]]".into(), 4, "unknown key `neighbour` in the file; did you mean `neighbor`?"),
        ("ASN = 1".into(), 1, "`asn` is set twice"),
        ("asn = 1".into(), 4, "`asn` is set twice"),
        ("announce = [\n'10.0.0.0/8',\n'10.0.0.1/24']".into(), 6, "host bits"),
        ("announce = '10.0.0.0/8'".into(), 4, "must be a list"),
        ("cluster-id = 192.0.2.1".into(), 4, "needs quotes"),
        ("cluster-id = “192.0.2.1”".into(), 4, "typographic quote"),
        ("port\u{a0}= 1".into(), 4, "U+00A0"),
        ("; old".into(), 4, "a comment starts with #"),
        ("port 179".into(), 4, "key = value"),
        ("port = 70000".into(), 4, "`port` must be a whole number from 0 to 65535"),
        ("control-group = 'Z\u{fffd}rich'".into(), 4, "save the file as UTF-8"),
        ("control-group = \"\u{fffd}\\\u{fffd}\"".into(), 4, "save the file as UTF-8"),
        ("[neighbor]\nasn = 1".into(), 4, "double brackets"),
        ("[[hijack]]".into(), 4, "single brackets"),
        ("[[neighbor]]\naddress = '192.0.2.2'".into(), 4, "needs an `asn`"),
        ("[[neighbor]]\naddress = '192.0.2.2/30'".into(), 5, "`address` must be an IP address"),
        ("[[neighbor]]\naddress = 'fe80::1%eth0'".into(), 5, "its own key: interface = \"eth0\""),
        ("[[static]]\nvia = 'fe80::1%eth0'".into(), 5, "its own key, `interface`"),
        (neighbor("md5 = 'x'"), 7, "did you mean `password`?"),
        (neighbor("remote-as = 1"), 7, "did you mean `asn`?"),
        (neighbor("local-as = 1.10"), 7, "needs quotes"),
        (neighbor("passive = yes"), 7, "true or false"),
        (neighbor("hold-seconds = '90s'"), 7, "without quotes or a unit"),
        (neighbor("hold-seconds = 2"), 7, "0, or 3 or more"),
        (neighbor("relationship = 'upstream'"), 7, "the choices are customer, peer, provider"),
        (neighbor("import = 'al'"), 7, "unknown policy \"al\"; did you mean `all`?"),
        (neighbor("group = 'ix'"), 7, "no group named \"ix\""),
        (neighbor("group = 'ix'\n[group.ix]\nexport = 'out'"), 9, "unknown policy \"out\""),
        (neighbor("password-file = 'no/such/file'"), 7, "cannot use the password in no/such/file"),
        (neighbor(NEIGHBOR), 8, "duplicate neighbor 192.0.2.2"),
        ("[[static]]\nprefix = '::/0'\nvia = 'fe80::1'".into(), 6, "needs an `interface`"),
        ("[[static]]\nvia = '10.0.0.1'".into(), 4, "`static` needs `prefix`"),
        ("[dataplane]\ninterfaces = ['a', 'a']".into(), 5, "listed twice"),
        ("[rpki]\ncaches = ['2001:db8::1']".into(), 5, "a host and a port"),
        ("[damping]\nmax-suppress-seconds = 1800".into(), 4, "penalties stop at 3000"),
        ("[damping]\nsuppress = 15000".into(), 5, "no route would ever be damped"),
        ("[[policy.p]]\nmatch.rpki = 'valid'".into(), 4, "this rule does nothing"),
        ("[[policy.p]]\naction = 'reject'\nmatch.prefix-set = 'bogon'".into(), 6, "did you mean `bogons`?"),
        ("[[policy.p]]\nmatch.as-path = [\n'1$',\n'[0-9]+']".into(), 7, "whole AS numbers"),
        ("[[policy.p]]\nset.prepend = 64500".into(), 5, "`prepend-as` takes AS numbers"),
        ("[prefix-set.s]\nfile = 'no/such/file'".into(), 5, "cannot read no/such/file"),
    ] {
        let error = error_of(&format!("{ROUTER}{text}")).to_string();
        assert!(error.starts_with(&format!("configuration:{line}:")) && error.contains(expected), "{text}\n{error}");
    }
    assert_eq!(error_of("").to_string(), "configuration: the file needs `router`");
    assert!(error_of("format-version = 2\n[new]").to_string().contains("only format-version 1"));
}

#[test]
fn a_fault_in_a_huge_line_is_placed_by_its_column_and_the_line_is_not_shown() {
    let shown = rendered(&error_of(&format!("{ROUTER}announce = [{}'10.0.0.1/8']", "'10.0.0.0/8', ".repeat(1000))));
    assert!(shown.starts_with("configuration:4:14013: ") && shown.len() < 200, "{shown:.300}");
}

#[test]
fn no_error_shows_a_password_or_a_control_character() {
    for line in [
        "password = 'hunter2'\nnonsense = 1",
        "password = hunter2",
        "PASSWORD = 'hunter2",
        "pasword = 'hunter2'",
        "password hunter2",
        "md5 = 'hunter2'",
        "tcp_md5 = hunter2",
        "shibboleth = 'hunter2'",
        "nonsense = 1\nshibboleth = 'hunter2'",
        "hold-seconds = 'x'\nauthentication-key = 'hunter2'",
        "security = { word = 'hunter2' }",
        "security.word = '''\nhunter2'''",
        "[neighbor.security]\nword = 'hunter2'",
        "password = ['hunter2']",
        "password = 'hunter2' # \x1b[2J",
        "description = \"\x1b[2J\"",
        "\"\\u001b[2J\" = 1",
    ] {
        let error = error_of(&format!("{ROUTER}{NEIGHBOR}{line}\n"));
        let shown = format!("{error} {error:?} {}", rendered(&error));
        assert!(!shown.contains("hunter2") && !shown.contains('\x1b'), "{shown}");
    }
}

#[test]
fn named_files_are_found_beside_the_configuration_and_a_broken_one_still_gives_its_run_directory() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("peregrine.toml");
    fs::write(dir.path().join("secret"), "\u{feff}two words\r\n").unwrap();
    let text =
        format!("{ROUTER}run-dir = 'run'\n{NEIGHBOR}group = 'g'\npassword-file = 'secret'\n[group.g]\npassword = 'x'");
    fs::write(&path, &text).unwrap();
    assert_eq!(Config::load(&path).unwrap().neighbors[0].password, Some(Secret("two words".into())));
    assert_eq!(Config::load_settings(&path).unwrap().neighbors[0].password, None);
    fs::write(&path, text + "\nhalf an edit = = [").unwrap();
    assert_eq!(Config::run_dir_of(&path).unwrap(), dir.path().join("run"));
}

#[test]
fn an_external_neighbor_without_a_policy_is_warned_of() {
    let warnings = |lines: &str| Config::parse(&format!("{ROUTER}{NEIGHBOR}{lines}")).unwrap().warnings().join("\n");
    assert!(warnings("").contains("192.0.2.2 exchanges no routes (RFC 8212)"));
    assert!(warnings("import = 'all'").contains("is sent no routes"));
    assert_eq!(warnings("relationship = 'peer'"), "");
    assert_eq!(warnings("local-as = 64500"), "");
}

#[test]
fn a_key_that_has_no_effect_on_this_kind_of_neighbor_is_warned_of() {
    let warnings = |router: &str, neighbor: &str| {
        Config::parse(&format!("{ROUTER}{router}\n{NEIGHBOR}{neighbor}")).unwrap().warnings().join("\n")
    };
    assert!(warnings("", "local-as = 64500\ndamping = true").contains("its routes are not damped"));
    let member = "confederation-id = 1\nconfederation-members = [64500]";
    assert!(warnings(member, "relationship = 'peer'").contains("a `relationship` filters no routes"));
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn a_mangled_file_never_panics(edits in prop::collection::vec((any::<prop::sample::Index>(), "[\\PC\n\"'=\\[\\]]{0,2}"), 1..4)) {
        let mut text: Vec<String> = format!("{ROUTER}{NEIGHBOR}passive = TRUE\n").chars().map(String::from).collect();
        for (at, replacement) in edits {
            *at.get_mut(&mut text) = replacement;
        }
        if let Err(error) = Config::parse(&text.concat()) {
            prop_assert!(!rendered(&error).trim().is_empty());
        }
    }
}
