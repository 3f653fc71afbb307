//! What a queue remembers about a record that has failed.

const MAX_CAUSE_BYTES: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    /// The most records that its next batch may have.
    pub(crate) batch_limit: usize,
    /// How often it has failed alone, which sets its back-off.
    pub(crate) lone_failures: u32,
    /// How many of those count towards setting it aside.
    pub(crate) tries: u32,
    /// The claim in which it last failed.
    pub(crate) claim: u64,
    pub(crate) cause: String,
}

impl Failure {
    pub(crate) fn shorten(cause: &str) -> String {
        crate::util::truncated(cause, MAX_CAUSE_BYTES).to_owned()
    }

    pub(super) fn to_text(&self) -> String {
        let Self { batch_limit, lone_failures, tries, claim, cause } = self;
        format!("{batch_limit} {lone_failures} {tries} {claim} {cause}")
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(text).ok()?.splitn(5, ' ');
        Some(Self {
            batch_limit: words.next()?.parse().ok()?,
            lone_failures: words.next()?.parse().ok()?,
            tries: words.next()?.parse().ok()?,
            claim: words.next()?.parse().ok()?,
            cause: words.next()?.to_owned(),
        })
    }
}
