//! What the operator is told about a session that does not come up.

use std::net::TcpListener;

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Peregrine, Plane, wait_until};

use super::star::*;

/// Waits until the last error of neighbour `n` contains `text`.
fn wait_cause(router: &Peregrine, n: usize, text: &str) -> Result<()> {
    wait_until(&format!("a cause with {text:?}"), || {
        let neighbor = shown(router, n)?;
        let cause = neighbor.last_error.unwrap_or_default();
        ensure!(cause.contains(text), "neighbor {n} is {:?}, with {cause:?}", neighbor.state);
        Ok(true)
    })
}

fn problems(router: &Peregrine) -> Result<String> {
    Ok(router.json("show status")?["problems"].to_string())
}

#[test]
fn each_mismatch_of_password_or_ttl_security_is_named_until_it_is_mended() -> Result<()> {
    let (signed, guarded) = ("password \"their-secret\";", "ttl security on;");
    let cases = [
        ("password = 'our-secret'", signed, "passive off;", "the passwords probably differ"),
        ("password = 'our-secret'; passive = true", "", "passive off;", "probably has no password"),
        ("", signed, "passive off;", "probably has a password, and we have none"),
        ("password = 'our-secret'", signed, "", "have another MD5 password or none"),
        ("ttl-security = true", "", "", "probably lacks ttl-security"),
        ("", guarded, "", "demand ttl-security"),
    ];
    // The kernel counts for a whole namespace, so each case has its own. They stall side by side.
    let mut labs = Vec::new();
    for (ours, theirs, dials, _) in cases {
        let (star, session) = (Star::new(1)?, format!("connect retry time 1; {theirs} {dials}"));
        let bird = star.bird(1, BirdSettings { session: &session, ..bird(1) })?;
        labs.push((star.peregrine("", &[&neighbor(1, 1, ours)])?, bird, star));
    }
    for ((router, ..), (.., cause)) in labs.iter().zip(cases) {
        wait_cause(router, 1, cause)?;
    }

    let router = &labs[0].0;
    wait_until("the problem", || Ok(problems(router)?.contains("give both ends the same `password`")))?;
    assert!(!(problems(router)? + &router.log(Plane::Control)).contains("-secret"));
    router.reload(&config("", &[&neighbor(1, 1, "password = 'their-secret'")]))?;
    router.wait_established(1)?;
    wait_until("the problem to end", || Ok(!problems(router)?.contains("session-blocked")))?;
    assert!(!shown(router, 1)?.last_error.unwrap_or_default().contains("MD5"));
    Ok(())
}

#[test]
fn a_wrong_password_in_a_range_is_blamed_on_the_range() -> Result<()> {
    let star = Star::new(1)?;
    let router = star.peregrine("", &[&neighbor_at("range = '10.0.0.0/16'", 1, "password = 'ours'")])?;
    let _bird = star.bird(1, BirdSettings { session: "passive off; password \"theirs\";", ..bird(1) })?;
    router.wait_log(Plane::Control, "neighbor 10.0.0.0/16: the kernel is dropping TCP segments with a wrong MD5")
}

#[test]
fn a_taken_port_fails_doctor_and_the_health_check_until_it_is_free() -> Result<()> {
    let star = Star::new(1)?;
    let squatter = star.hub.enter(|| Ok(TcpListener::bind("0.0.0.0:179")?))?;
    let router = star.peregrine("", &[&neighbor(1, 1, "passive = true")])?;
    assert!(problems(&router)?.contains("port 179 is taken by another program"));
    let doctor = router.command("doctor").output()?;
    assert!(!doctor.status.success() && String::from_utf8(doctor.stdout)?.contains("179 is taken"));
    wait_until("/health to fail", || {
        Ok(star.hub.http_get(9179, "/health").is_err_and(|error| error.to_string().contains("503")))
    })?;
    drop(squatter);
    wait_until("/health to pass", || star.hub.http_get(9179, "/health").map(|_| true))?;
    assert!(!problems(&router)?.contains("179"));
    Ok(())
}

#[test]
fn the_as_that_bird_refuses_is_shown_as_a_number() -> Result<()> {
    let star = Star::new(1)?;
    let _bird = star.bird(1, BirdSettings { peregrine_asn: 101, ..bird(1) })?;
    wait_cause(&star.peregrine("", &[&neighbor(1, 1, "")])?, 1, "received bad peer AS (2/2): AS 100")
}

#[test]
fn one_series_carries_each_neighbors_as_and_description_and_follows_a_reload() -> Result<()> {
    let star = Star::new(1)?;
    let router = star.peregrine("", &[&neighbor(1, 1, "description = 'Old'"), &neighbor(2, 2, "")])?;
    router.reload(&config("", &[&neighbor(1, 7, r#"description = "The \"IX\" in Zürich""#)]))?;
    wait_until("the new labels alone", || {
        let page = router.metrics(Plane::Control)?.0;
        let series: Vec<_> = page.lines().filter(|line| line.starts_with("peregrine_session_info")).collect();
        let expected = r#"peregrine_session_info{asn="7",description="The \"IX\" in Zürich",neighbor="10.0.1.2"} 1"#;
        ensure!(series == [expected], "{series:?}");
        Ok(true)
    })
}
