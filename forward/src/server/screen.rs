//! Looks at HTTP/1 requests before hyper does, to make up for what a proxy needs and hyper lacks.
//!
//! hyper settles ambiguous framing silently, answers `Expect` by itself, and refuses targets that
//! browsers send. So the screen refuses the first, and hides the other two from it.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::StatusCode;

use super::chunks::Chunks;
use crate::limits::{FIELDS, HEAD_SIZE, TARGET_SIZE};

const FEW_FIELDS: usize = 64;

/// Lets one request through at a time.
#[derive(Debug, Default)]
pub(super) struct Screen {
    part: Part,
    /// What was hidden in the latest head.
    pub(super) hidden: Hidden,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Hidden {
    pub(super) expects_continue: bool,
    pub(super) target: Option<Bytes>,
}

/// A request that is not passed on. Its connection closes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    pub(super) label: &'static str,
    pub(super) text: &'static str,
}

#[derive(Debug, PartialEq)]
enum Part {
    Head { searched: usize },
    Sized(u64),
    Chunked(Chunks),
    Complete,
}

impl Default for Part {
    fn default() -> Self {
        Self::Head { searched: 0 }
    }
}

impl Screen {
    /// Returns how many of `bytes` hyper may read. The rest must be offered again, with whatever
    /// follows them.
    pub(super) fn admit(&mut self, bytes: &mut [u8]) -> Result<usize, Refusal> {
        let mut head = 0;
        if let Part::Head { searched } = &mut self.part {
            let Some(length) = head_length(bytes, searched)? else { return Ok(0) };
            self.part = self.inspect(&mut bytes[..length])?;
            head = length;
        }
        let rest = &bytes[head..];
        let body = match &mut self.part {
            Part::Head { .. } | Part::Complete => 0,
            Part::Sized(left) => {
                let count = (rest.len() as u64).min(*left);
                *left -= count;
                count as usize
            }
            Part::Chunked(chunks) => chunks.advance(rest).ok_or(bad("malformed chunked body"))?,
        };
        if matches!(self.part, Part::Sized(0) | Part::Chunked(Chunks::End)) {
            self.part = Part::Complete;
        }
        Ok(head + body)
    }

    pub(super) fn is_in_body(&self) -> bool {
        matches!(self.part, Part::Sized(_) | Part::Chunked(_))
    }

    /// Opens for the next request, if the current one is complete.
    pub(super) fn reopen(&mut self) -> bool {
        let is_complete = self.part == Part::Complete;
        if is_complete {
            self.part = Part::default();
        }
        is_complete
    }

    fn inspect(&mut self, head: &mut [u8]) -> Result<Part, Refusal> {
        self.hidden = Hidden { target: hide_target(head)?, expects_continue: false };
        // A field takes at least three bytes, and room for all that are allowed is 32 KiB of stack.
        match head.len() < 3 * FEW_FIELDS || memchr::memchr_iter(b'\n', head).count() < FEW_FIELDS {
            true => self.parse::<FEW_FIELDS>(head),
            false => self.parse::<FIELDS>(head),
        }
    }

    #[inline(never)]
    fn parse<const ROOM: usize>(&mut self, head: &mut [u8]) -> Result<Part, Refusal> {
        let mut space = [const { MaybeUninit::uninit() }; ROOM];
        let mut request = httparse::Request::new(&mut []);
        match request.parse_with_uninit_headers(head, &mut space) {
            Ok(httparse::Status::Complete(length)) if length == head.len() => {}
            Err(httparse::Error::TooManyHeaders) => {
                return Err(too_large("too many header fields"));
            }
            _ => return Err(bad("malformed request head")),
        }
        let body = framing(&request)?;

        let expects =
            values(&request, "expect").filter(|v| v.eq_ignore_ascii_case(b"100-continue"));
        let offsets: Vec<usize> =
            expects.map(|v| v.as_ptr().addr() - head.as_ptr().addr()).collect();
        self.hidden.expects_continue = !offsets.is_empty();
        offsets.into_iter().for_each(|offset| head[offset] = b'_');
        Ok(body)
    }
}

/// The length of the head that `bytes` starts with, if all of it is there.
fn head_length(bytes: &[u8], searched: &mut usize) -> Result<Option<usize>, Refusal> {
    // Some clients end a body with a spare line break.
    let start = bytes.iter().take(4).take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
    if bytes.get(start).is_some_and(|byte| !byte.is_ascii_graphic()) {
        return Err(bad("not an HTTP request"));
    }
    let from = start.max(searched.saturating_sub(2));
    let end = memchr::memchr_iter(b'\n', &bytes[from..]).find_map(|at| match bytes[from + at..] {
        [_, b'\n', ..] => Some(from + at + 2),
        [_, b'\r', b'\n', ..] => Some(from + at + 3),
        _ => None,
    });
    *searched = bytes.len();
    match end.unwrap_or(bytes.len() + 1) > HEAD_SIZE {
        true => Err(too_large("request head too large")),
        false => Ok(end),
    }
}

/// Masks the bytes of a target that `http::Uri` would refuse or drop, and returns the original.
fn hide_target(head: &mut [u8]) -> Result<Option<Bytes>, Refusal> {
    let is_awkward = |byte: &u8| matches!(byte, b'"' | b'#' | b'<' | b'>' | b'`' | 0x80..);
    let start = memchr::memchr(b' ', head).map_or(head.len(), |space| space + 1);
    let length = memchr::memchr2(b' ', b'\n', &head[start..]).unwrap_or(0);
    let is_connect = head[..start].ends_with(b"CONNECT ");
    let target = &mut head[start..start + length];
    if length > TARGET_SIZE {
        let status = StatusCode::URI_TOO_LONG;
        return Err(Refusal { status, ..too_large("request target too long") });
    }
    let scheme = |target: &[u8]| target.windows(3).take(6).position(|it| it == b"://");
    let target = match &*target {
        [b'/', ..] | b"*" => target,
        absolute if let Some(scheme) = scheme(absolute) => {
            let end = memchr::memchr3(b'/', b'?', b'#', &target[scheme + 3..]);
            match &mut target[end.map_or(length, |at| at + scheme + 3)..] {
                [b'#', ..] => return Err(bad("malformed request target")),
                path_and_query => path_and_query,
            }
        }
        // `http::Uri` would take it for a host.
        _ if is_connect => return Err(Refusal::CONNECT),
        _ => return Err(bad("malformed request target")),
    };
    if !target.iter().any(is_awkward) {
        return Ok(None);
    }
    // It must be as long as the target that goes upstream, which always has a path.
    let original = [if target.starts_with(b"?") { &b"/"[..] } else { b"" }, target].concat().into();
    target.iter_mut().filter(|byte| is_awkward(byte)).for_each(|byte| *byte = b'_');
    Ok(Some(original))
}

/// RFC 9112, sections 3.2 and 6, taking the strict choice wherever there is one.
fn framing(request: &httparse::Request<'_, '_>) -> Result<Part, Refusal> {
    let is_http11 = request.version == Some(1);
    if request.method == Some("CONNECT") {
        return Err(Refusal::CONNECT);
    }
    match values(request, "host").count() {
        0 if is_http11 => return Err(bad("no Host field")),
        2.. => return Err(bad("more than one Host field")),
        _ => {}
    }
    let mut codings = values(request, "transfer-encoding");
    let mut lengths = values(request, "content-length").map(|text| {
        let digits = str::from_utf8(text).ok().filter(|text| !text.starts_with('+'));
        digits.and_then(|digits| digits.parse::<u64>().ok())
    });
    match (codings.next(), lengths.next()) {
        (None, None) => Ok(Part::Complete),
        (None, Some(Some(length))) if lengths.all(|other| other == Some(length)) => {
            Ok(Part::Sized(length))
        }
        (None, Some(_)) => Err(bad("invalid Content-Length")),
        (Some(_), Some(_)) => Err(bad("both Transfer-Encoding and Content-Length")),
        (Some(_), None) if !is_http11 => Err(bad("Transfer-Encoding in HTTP/1.0")),
        (Some(only), None) if only.eq_ignore_ascii_case(b"chunked") && codings.next().is_none() => {
            Ok(Part::Chunked(Chunks::default()))
        }
        (Some(_), None) => {
            let status = StatusCode::NOT_IMPLEMENTED;
            Err(Refusal { status, ..bad("unsupported Transfer-Encoding") })
        }
    }
}

fn values<'a>(
    request: &'a httparse::Request<'_, '_>,
    name: &'static str,
) -> impl Iterator<Item = &'a [u8]> {
    let fields = request.headers.iter().filter(|field| field.name.eq_ignore_ascii_case(name));
    fields.map(|field| field.value)
}

const fn bad(text: &'static str) -> Refusal {
    Refusal { status: StatusCode::BAD_REQUEST, label: "bad-request", text }
}

const fn too_large(text: &'static str) -> Refusal {
    Refusal { status: StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, label: "too-large", text }
}

impl Refusal {
    pub(super) const CONNECT: Self =
        Self { status: StatusCode::METHOD_NOT_ALLOWED, ..bad("CONNECT is not supported") };
    pub(super) const SLOW_HEAD: Self = Self {
        status: StatusCode::REQUEST_TIMEOUT,
        label: "head-timeout",
        text: "the request head took too long",
    };

    pub(super) fn reply(&self) -> String {
        let Self { status, label, text } = self;
        let retry =
            if *status == StatusCode::SERVICE_UNAVAILABLE { "Retry-After: 1\r\n" } else { "" };
        format!(
            "HTTP/1.1 {status}\r\nTidegate-Error: {label}\r\n{retry}Connection: close\r\n\
             Content-Type: text/plain; charset=utf-8\r\nContent-Length: {}\r\n\r\n{text}\n",
            text.len() + 1
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    /// Offers `input` in pieces, and returns what was let through.
    fn feed(screen: &mut Screen, input: &[u8], step: usize) -> Result<Vec<u8>, Refusal> {
        let (mut held, mut passed) = (Vec::new(), Vec::new());
        for piece in input.chunks(step) {
            held.extend(piece);
            let count = screen.admit(&mut held)?;
            passed.extend(held.drain(..count));
        }
        Ok(passed)
    }

    #[test]
    fn refuses_with_the_right_status() {
        let post = |fields: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n");
        for (request, status) in [
            (post("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n"), 400),
            (post("Content-Length: 1\r\nContent-Length: 2\r\n"), 400),
            (post("Content-Length: +1\r\n"), 400),
            (post("Content-Length : 1\r\n"), 400),
            (post("X: a\r\n folded\r\n"), 400),
            (post("Host: b\r\n"), 400),
            (post("Transfer-Encoding: gzip, chunked\r\n"), 501),
            (post(&"Transfer-Encoding: chunked\r\n".repeat(2)), 501),
            (post(&"X: y\r\n".repeat(FIELDS)), 431),
            (post(&format!("X: {}\r\n", "y".repeat(HEAD_SIZE))), 431),
            (format!("GET /{} HTTP/1.0\r\n\r\n", "a".repeat(TARGET_SIZE)), 414),
            ("POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n".into(), 400),
            ("GET / HTTP/1.1\r\n\r\n".into(), 400),
            ("GET b HTTP/1.1\r\nHost: a\r\n\r\n".into(), 400),
            ("CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n".into(), 405),
            ("\x16\x03\x01".into(), 400),
        ] {
            let refusal = feed(&mut Screen::default(), request.as_bytes(), 1000).unwrap_err();
            assert_eq!(refusal.status, status, "{request:.80}");
        }
    }

    #[test]
    fn hides_an_expectation_and_an_awkward_target() {
        let mut screen = Screen::default();
        let passed = feed(&mut screen, b"PUT /\xe9?<a> HTTP/1.0\nexpect: 100-Continue\n\n", 7);
        assert_eq!(passed.unwrap(), b"PUT /_?_a_ HTTP/1.0\nexpect: _00-Continue\n\n");
        let target = Some(Bytes::from_static(b"/\xe9?<a>"));
        assert_eq!(screen.hidden, Hidden { expects_continue: true, target });
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn passes_exactly_one_request_however_it_arrives(
            lead in "(\r\n)?",
            fields in "(X-[a-z]{1,5}: [ -~]{0,20}\r?\n){0,5}",
            body in vec(any::<u8>(), 0..50),
            next in vec(any::<u8>(), 0..50),
            step in 1..80_usize,
        ) {
            let length = body.len();
            let head = format!("{lead}PUT /a HTTP/1.1\r\nHost: h\r\n{fields}Content-Length: {length}\r\n\r\n");
            let request = [head.as_bytes(), &body].concat();
            let mut screen = Screen::default();
            prop_assert_eq!(feed(&mut screen, &[&request[..], &next].concat(), step), Ok(request));
            prop_assert!(screen.reopen());
        }

        #[test]
        fn any_noise_gets_the_same_verdict_in_pieces_as_whole(
            noise in "(GET | /| HTTP/1.[01]|Host:|Content-Length: ?[0-9]|[\r\n]{1,4}|.){0,25}",
            step in 1..9_usize,
        ) {
            let verdict = |step| feed(&mut Screen::default(), noise.as_bytes(), step);
            prop_assert_eq!(verdict(step), verdict(usize::MAX));
        }
    }
}
