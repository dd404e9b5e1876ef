//! Finds the end of a chunked body (RFC 9112, section 7.1), without decoding it.

/// A position in a chunked body.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Chunks {
    #[default]
    SizeStart,
    Size(u64),
    Extension(u64),
    SizeLf(u64),
    Data(u64),
    DataCr,
    DataLf,
    LineStart,
    Trailer,
    TrailerLf,
    EndLf,
    End,
}

impl Chunks {
    /// Moves through `bytes`, and returns how many belong to the body. `None` is bad framing.
    pub(super) fn advance(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut taken = 0;
        while taken < bytes.len() && *self != Self::End {
            if let Self::Data(left) = *self {
                let count = left.min((bytes.len() - taken) as u64);
                *self = if count == left { Self::DataCr } else { Self::Data(left - count) };
                taken += count as usize;
            } else {
                *self = self.next(bytes[taken])?;
                taken += 1;
            }
        }
        Some(taken)
    }

    /// Lines must end in CRLF: parsers that disagree about a bare LF let requests be smuggled.
    fn next(self, byte: u8) -> Option<Self> {
        let digit = char::from(byte).to_digit(16).map(u64::from);
        Some(match (self, byte) {
            (Self::SizeStart, _) => Self::Size(digit?),
            (Self::Size(size) | Self::Extension(size), b'\r') => Self::SizeLf(size),
            (Self::Size(size), b';' | b' ' | b'\t') => Self::Extension(size),
            (Self::Size(size), _) => Self::Size(size.checked_mul(16)? + digit?),
            (Self::SizeLf(0), b'\n') => Self::LineStart,
            (Self::SizeLf(size), b'\n') => Self::Data(size),
            (Self::DataCr, b'\r') => Self::DataLf,
            (Self::DataLf, b'\n') => Self::SizeStart,
            (Self::LineStart, b'\r') => Self::EndLf,
            (Self::Trailer, b'\r') => Self::TrailerLf,
            (Self::TrailerLf, b'\n') => Self::LineStart,
            (Self::EndLf, b'\n') => Self::End,
            (_, b'\n') => return None,
            (Self::Extension(_), _) => self,
            (Self::LineStart | Self::Trailer, _) => Self::Trailer,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn refuses_framing_that_parsers_disagree_on() {
        for body in [
            "1\na\r\n",
            "1\r\na\n0\r\n",
            "1;x\ny\r\n",
            "1\r\nab\r\n",
            "0x1\r\n",
            "+1\r\n",
            "\r\n",
            "10000000000000000\r\n",
            "0\r\nA: b\n\r\n",
        ] {
            assert_eq!(Chunks::default().advance(body.as_bytes()), None, "{body:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn finds_the_end_however_the_bytes_arrive(
            chunks in vec((vec(any::<u8>(), 1..300), "(;[a-z]=[a-z]{1,4})?"), 0..5),
            trailers in "([A-Z]: [a-z]{0,5}\r\n){0,3}",
            after in vec(any::<u8>(), 0..20),
            step in 1..50_usize,
        ) {
            let mut body = Vec::new();
            for (data, extension) in chunks {
                body.extend(format!("{:X}{extension}\r\n", data.len()).bytes());
                body.extend(data.iter().chain(b"\r\n"));
            }
            body.extend(format!("0\r\n{trailers}\r\n").bytes());
            let mut position = Chunks::default();
            let input = [&body[..], &after].concat();
            let taken: Option<usize> = input.chunks(step).map(|piece| position.advance(piece)).sum();
            prop_assert_eq!((taken, position), (Some(body.len()), Chunks::End));
        }
    }
}
