//! The cookies of one login (RFC 6265). Each goes back only to the host that set it.

use std::time::SystemTime;

use http::header::SET_COOKIE;

use super::https::Reply;
use super::url::Url;
use crate::net::Host;
use crate::secret::Secret;

const MAX_COOKIES: usize = 50;

#[derive(Default)]
pub(super) struct Cookies(Vec<Cookie>);

struct Cookie {
    host: Host,
    path: String,
    name: String,
    value: Secret,
}

impl Cookies {
    pub fn store(&mut self, url: &Url, reply: &Reply) {
        let now = reply.date().unwrap_or_else(SystemTime::now);
        let lines = reply.headers.get_all(SET_COOKIE).iter();
        for line in lines.filter_map(|line| line.to_str().ok()) {
            self.store_line(url, line, now);
        }
    }

    pub fn header_for(&self, url: &Url) -> Option<Secret> {
        let pairs: Vec<_> = self
            .0
            .iter()
            .filter(|cookie| cookie.applies_to(url))
            .map(|cookie| format!("{}={}", cookie.name, cookie.value.expose()))
            .collect();
        (!pairs.is_empty()).then(|| pairs.join("; ").into())
    }

    pub(super) fn store_line(&mut self, url: &Url, line: &str, now: SystemTime) {
        let mut parts = line.split(';').map(|part| {
            let (name, value) = part.split_once('=')?;
            Some((name.trim(), value.trim()))
        });
        let Some(Some((name, value))) = parts.next() else {
            return;
        };
        let attribute = |wanted: &str| {
            let mut attributes = parts.clone().flatten();
            attributes.find_map(|(name, value)| name.eq_ignore_ascii_case(wanted).then_some(value))
        };
        let is_removal = match (attribute("max-age"), attribute("expires")) {
            (Some(age), _) => age.parse().is_ok_and(|age: i64| age <= 0),
            (None, Some(date)) => httpdate::parse_http_date(date).is_ok_and(|date| date < now),
            (None, None) => false,
        };
        let path = attribute("path").filter(|path| path.starts_with('/'));
        let cookie = Cookie {
            host: url.origin.host.clone(),
            path: path
                .unwrap_or(url.directory())
                .trim_end_matches('/')
                .to_owned(),
            name: name.to_owned(),
            value: value.into(),
        };
        self.0.retain(|old| old.key() != cookie.key());
        if !is_removal && self.0.len() < MAX_COOKIES {
            self.0.push(cookie);
        }
    }
}

impl Cookie {
    fn key(&self) -> (&Host, &str, &str) {
        (&self.host, &self.path, &self.name)
    }

    fn applies_to(&self, url: &Url) -> bool {
        let below = url.path.strip_prefix(&self.path);
        self.host == url.origin.host
            && below.is_some_and(|below| below.is_empty() || below.starts_with('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cookies_follow_their_host_and_path_and_can_be_replaced_or_removed() {
        let url = |text| Url::parse(text).unwrap();
        let mut cookies = Cookies::default();
        for line in [
            "all=old; Path=/",
            "all=1; path=/; HttpOnly",
            "here=2",
            "gone=3",
            "gone=; Expires=Thu, 01 Jan 1970 00:00:00 GMT",
            "never=4; Max-Age=0",
        ] {
            cookies.store_line(&url("https://a/in/x"), line, SystemTime::now());
        }
        let sent = |to| cookies.header_for(&url(to));
        assert_eq!(sent("https://a/in/y").unwrap().expose(), "all=1; here=2");
        assert_eq!(sent("https://a/inside").unwrap().expose(), "all=1");
        assert_eq!(sent("https://b/in/y"), None);
    }
}
