//! W3C's `traceparent`: <https://www.w3.org/TR/trace-context/>.

use http::HeaderMap;
use tidegate_proto::header::TRACE_PARENT;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Context {
    pub(super) trace: u128,
    pub(super) span: u64,
    pub(super) parent: Option<u64>,
    pub(super) is_sampled: bool,
}

impl Context {
    /// The caller's, if it is valid.
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let mut lines = headers.get_all(&TRACE_PARENT).into_iter();
        let line = lines.next().filter(|_| lines.next().is_none())?;
        let mut parts = line.to_str().ok()?.split('-');
        let mut number = |digits: usize| {
            let is_hex = |part: &&str| part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
            let part = parts.next().filter(|part| part.len() == digits).filter(is_hex)?;
            u128::from_str_radix(part, 16).ok()
        };
        let (version, trace, span, flags) = (number(2)?, number(32)?, number(16)?, number(2)?);
        // A later version may have more parts.
        let is_valid = version != 0xff && (version > 0 || parts.next().is_none());
        let context = Self { trace, span: span as u64, parent: None, is_sampled: flags & 1 == 1 };
        (is_valid && trace != 0 && span != 0).then_some(context)
    }

    /// Opens a span below the caller's, and puts that in `headers`. A request without a context
    /// starts a trace, of which `ratio` are sampled.
    pub(super) fn enter(headers: &mut HeaderMap, ratio: f64) -> Self {
        let span = rand::random_range(1..=u64::MAX);
        let context = match Self::of(headers) {
            Some(caller) => Self { span, parent: Some(caller.span), ..caller },
            None => {
                headers.remove("tracestate");
                let trace = rand::random_range(1..=u128::MAX);
                Self { trace, span, parent: None, is_sampled: rand::random::<f64>() < ratio }
            }
        };
        let line =
            format!("00-{:032x}-{span:016x}-0{}", context.trace, u8::from(context.is_sampled));
        headers.insert(&TRACE_PARENT, line.try_into().expect("hex digits are a valid value"));
        context
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(line: &str) -> HeaderMap {
        let line = line.replace('T', &"0a".repeat(16)).replace('S', &"0b".repeat(8));
        HeaderMap::from_iter([(TRACE_PARENT.clone(), line.parse().unwrap())])
    }

    #[test]
    fn a_valid_context_is_continued_and_keeps_the_callers_choice() {
        for (line, is_sampled) in [("00-T-S-01", true), ("00-T-S-02", false), ("01-T-S-01-x", true)]
        {
            let mut headers = headers(line);
            let caller = Context::of(&headers).unwrap();
            let ours = Context::enter(&mut headers, if is_sampled { 0.0 } else { 1.0 });
            assert_eq!(ours, Context { span: ours.span, parent: Some(caller.span), ..caller });
            assert_eq!(Context::of(&headers), Some(Context { parent: None, is_sampled, ..ours }));
        }
    }

    #[test]
    fn anything_else_starts_a_trace() {
        let zero = format!("00-{}-S-01", "0".repeat(32));
        for line in ["", "00-T-S", "00-T-S-01-x", "ff-T-S-01", "00-S-T-01", "00-T-S-+1", &zero] {
            let ours = Context::enter(&mut headers(line), 0.0);
            assert_eq!((ours.parent, ours.is_sampled), (None, false), "{line}");
        }
    }
}
