//! Two people in the dashboard.

use super::*;
use crate::support::browser::Browser;

fn sign_in(browser: &Browser, name: &str) {
    browser.type_into("token", &format!("{name}-secret"));
    browser.click("Sign in");
}

#[test]
fn one_finds_a_person_and_asks_and_another_approves_and_prints_the_certificate() {
    let copies = rule("mention", "n.body", &["p.email"], "note n JOIN person p ON p.id = n.person");
    let tokens = named("ann", &["request"]) + &named("bob", &["read", "approve", "hold"]);
    let config = format!(
        "{tokens}[state]\nmember = 'a'\n[erasure]\napprove_above = 5\n[tables.person]\nretain = '2h'{copies}"
    );
    let world = World::running(PEOPLE, &config);
    steps(&world.erase("person[1]"));
    let browser = Browser::open(&world);
    let see = |words: &str, picture: &str| {
        browser.wait_for(words);
        browser.photograph(picture);
    };
    see("Use your own token", "sign-in");
    sign_in(&browser, "ann");
    browser.click("trace");
    see("Trace", "trace");
    browser.click("erase");
    browser.wait_for("Dependent cells");
    browser.click("person");
    browser.click("email");
    browser.type_into("value", " P30@Example.org");
    browser.click("Preview");
    see("30 rows deleted", "erase");
    browser.click("Erase: 31 steps");
    see("awaiting approval", "request-waiting");
    assert!(!text(&browser.evaluate("document.body.textContent")).contains("Approve this"));
    assert_eq!(world.one("SELECT count(*) FROM person WHERE id = 30"), "1");

    browser.click("Sign out");
    sign_in(&browser, "bob");
    see("Awaiting approval: 1", "overview");
    browser.click("approvals");
    see("its plan has 31 steps", "approvals");
    browser.click("Review");
    browser.click("Approve this plan");
    see("approved by bob; ended", "request-done");
    assert_eq!(world.one("SELECT count(*) FROM person WHERE id = 30"), "0");
    let hash = world.one("SELECT hash FROM p2e2.receipts ORDER BY seq DESC LIMIT 1");
    browser.wait_for(&hash);
    assert_eq!(browser.printed_pages(&world), 1);
    browser.click("Certificate");
    see("prints the same", "certificate");

    browser.click("receipts");
    browser.click("Verify");
    see("2 receipts and 33 erasures checked", "receipts");
    browser.click("requests");
    browser.wait_for("person[1]");
    browser.type_into("table", "person");
    browser.type_into("key", "30");
    eventually("only one is left", || {
        browser.evaluate("document.querySelectorAll('tbody tr').length") == 1
    });
    see("person[30]", "requests");
    for (view, words) in [("rules", "mention"), ("schedule", "more"), ("holds", "Nothing is held")]
    {
        browser.click(view);
        see(words, view);
    }
    assert_eq!(browser.errors(), [""; 0]);
}
