//! NBD's URIs.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

const DEFAULT_PORT: u16 = 10809;
const MAX_EXPORT_NAME: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Server {
    Unix(PathBuf),
    Tcp(String, u16),
}

#[derive(Debug, PartialEq)]
pub struct Address {
    pub server: Server,
    pub export: Vec<u8>,
}

fn invalid(reason: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, reason)
}

fn unescape(text: &str) -> io::Result<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digit = |at| char::from(*part.as_bytes().get(at)?).to_digit(16);
        let (high, low) = digit(0)
            .zip(digit(1))
            .ok_or_else(|| invalid("a % needs two hexadecimal digits"))?;
        bytes.push((high * 16 + low) as u8);
        bytes.extend(part[2..].bytes());
    }
    Ok(bytes)
}

impl Address {
    pub fn parse(address: &Path) -> io::Result<Self> {
        let uri = address.to_str().and_then(|text| text.split_once("://"));
        let Some((scheme, rest)) = uri.filter(|(scheme, _)| !scheme.contains('/')) else {
            return Ok(Self {
                server: Server::Unix(address.into()),
                export: Vec::new(),
            });
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let server = match (scheme, query.strip_prefix("socket=")) {
            ("nbd+unix", Some(path)) if authority.is_empty() && !path.contains('&') => {
                Server::Unix(OsString::from_vec(unescape(path)?).into())
            }
            ("nbd", _) if query.is_empty() && !authority.is_empty() => {
                let (host, port) = match authority.rsplit_once(':') {
                    Some((host, port)) if !port.ends_with(']') => (host, port.parse().ok()),
                    _ => (authority, Some(DEFAULT_PORT)),
                };
                let port = port.ok_or_else(|| invalid("the port is not a number below 65536"))?;
                Server::Tcp(host.trim_matches(['[', ']']).to_owned(), port)
            }
            _ => {
                return Err(invalid(
                    "use nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH; there is no TLS",
                ));
            }
        };
        let export = unescape(export)?;
        if export.len() > MAX_EXPORT_NAME {
            return Err(invalid("an export's name has at most 4096 bytes"));
        }
        Ok(Self { server, export })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_or_refused() {
        let tcp = |host: &str, port| Server::Tcp(host.into(), port);
        for (text, server, export) in [
            ("nbd://nas", tcp("nas", 10809), ""),
            ("nbd://[::1]/a%2Fb", tcp("::1", 10809), "a/b"),
            ("nbd://[::1]:7//x", tcp("::1", 7), "/x"),
            (
                "nbd+unix:///d?socket=./a%20b",
                Server::Unix("./a b".into()),
                "d",
            ),
            ("./nbd://x", Server::Unix("./nbd://x".into()), ""),
        ] {
            let export = export.into();
            assert_eq!(
                Address::parse(text.as_ref()).unwrap(),
                Address { server, export }
            );
        }
        for bad in [
            "nbds://a",
            "nbd://",
            "nbd://a:x",
            "nbd://a/%é",
            "nbd://a?tls=1",
            "nbd+unix:///",
            "nbd+unix://a?socket=b",
        ] {
            assert!(Address::parse(bad.as_ref()).is_err(), "{bad}");
        }
    }
}
