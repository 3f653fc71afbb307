//! Random tokens: stamps, epochs, lock owners and member ids.

use std::fmt;

use crate::util::random;

/// Sixteen random decimal digits, which Redis keeps as an integer with no allocation of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Token([u8; Self::LEN]);

impl Token {
    pub(crate) const LEN: usize = 16;

    pub(crate) fn random() -> Self {
        const SMALLEST: u64 = 10_u64.pow(Token::LEN as u32 - 1);
        let mut number = SMALLEST + random() % (9 * SMALLEST);
        let mut digits = [0; Self::LEN];
        for digit in digits.iter_mut().rev() {
            *digit = b'0' + (number % 10) as u8;
            number /= 10;
        }
        Self(digits)
    }

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let digits: [u8; Self::LEN] = text.try_into().ok()?;
        digits.iter().all(u8::is_ascii_digit).then_some(Self(digits))
    }

    /// Parses tokens that stand one after another.
    pub(crate) fn parse_all(text: &[u8]) -> Option<Vec<Self>> {
        text.chunks(Self::LEN).map(Self::parse).collect()
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}
