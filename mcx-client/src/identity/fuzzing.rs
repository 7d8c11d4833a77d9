//! The check of the fuzz target `login`.

#![allow(clippy::unwrap_used, reason = "a panic is how a check reports")]

use std::time::SystemTime;

use super::cookies::Cookies;
use super::form::Form;
use super::url::Url;

/// Takes the bytes as a login page, and each line as a Location and as a Set-Cookie. Nothing in
/// them breaks the next request, or takes a cookie to another host.
pub fn login(received: &[u8]) {
    let page = Url::parse("https://idms.home.example/realm/login?a=b").unwrap();
    if let Some(form) = Form::find(received) {
        let posted = form.fill(&"a&b@home.example".parse().unwrap(), &"p=\r\n".into());
        assert!(posted.expose().bytes().all(|byte| byte.is_ascii_graphic()));
        follow(&page, &form.action);
    }
    let mut cookies = Cookies::default();
    let text = String::from_utf8_lossy(received);
    for line in text.lines() {
        cookies.store_line(&page, line, SystemTime::UNIX_EPOCH);
        if let Some(next) = follow(&page, line).filter(|next| next.origin.host != page.origin.host)
        {
            assert!(cookies.header_for(&next).is_none());
        }
    }
}

fn follow(page: &Url, reference: &str) -> Option<Url> {
    let url = page.join(reference).ok()?;
    let (authority, target) = (url.authority(), url.request_target());
    assert!(target.starts_with('/'));
    let text = format!("https://{authority}{target}");
    assert!(text.bytes().all(|byte| byte.is_ascii_graphic()));
    assert!(Url::parse(&text).is_ok_and(|again| again == url));
    Some(url)
}

#[test]
fn damaged_pages() {
    frmcs_mutations::run("login", login).unwrap();
}
