//! Validating and splitting 64 bytes at a time, for processors with AVX2.
//!
//! Each kind of character becomes a mask with one bit for each byte, and the grammar becomes rules
//! on which masks may follow which. Only brackets, escapes and bare values are visited one by one.
//! docs/performance.md has the gain that pays for the `unsafe`.

use std::arch::x86_64::{
    __m256i, _mm_clmulepi64_si128, _mm_cvtsi64_si128, _mm_cvtsi128_si64, _mm256_cmpeq_epi8, _mm256_min_epu8,
    _mm256_movemask_epi8, _mm256_or_si256, _mm256_set_epi64x, _mm256_set1_epi8,
};

use super::token::{MAX_DEPTH, escape_end, scalar_end};

/// True if `text` is a valid object or array, UTF-8 aside. False is no verdict.
pub(super) fn accepts(text: &[u8]) -> bool {
    #[allow(unsafe_code, reason = "the processor has the features that the function is compiled for")]
    let checked = is_available().then(|| unsafe { check(text) });
    checked.flatten().is_some()
}

/// The places of the commas and colons that stand directly inside a valid object or array.
pub(super) struct Separators<'a> {
    container: &'a [u8],
    strings: Strings,
    depth: u32,
    /// Where the next block begins.
    offset: usize,
    /// Those of the block before it that have not been given yet.
    found: u64,
}

impl<'a> Separators<'a> {
    /// `None` if the processor lacks what it takes.
    #[inline]
    pub(super) fn new(container: &'a [u8]) -> Option<Self> {
        is_available().then(|| Self { container, strings: Strings::default(), depth: 0, offset: 0, found: 0 })
    }

    /// Goes on to the next block that has some.
    #[target_feature(enable = "avx2,bmi1,pclmulqdq")]
    fn advance(&mut self) -> Option<()> {
        while self.found == 0 {
            let rest = self.container.get(self.offset..).filter(|rest| !rest.is_empty())?;
            let last;
            let block = match rest.first_chunk() {
                Some(block) => block,
                None => {
                    last = padded(rest);
                    &last
                }
            };
            let found = classify(block);
            let (_, in_string) = self.strings.take(&found, self.container, self.offset)?;
            let mut at_top = u64::from(self.depth == 1).wrapping_neg();
            for at in positions((found.open | found.close) & !in_string) {
                let was_at_top = self.depth == 1;
                self.depth = if found.open >> at & 1 == 1 { self.depth + 1 } else { self.depth.checked_sub(1)? };
                at_top ^= u64::from(was_at_top || self.depth == 1).wrapping_neg() << at;
            }
            self.found = (found.comma | found.colon) & at_top & !in_string;
            self.offset += 64;
        }
        Some(())
    }
}

impl Iterator for Separators<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if self.found == 0 {
            #[allow(unsafe_code, reason = "`new` has seen the features that the function is compiled for")]
            let advanced = unsafe { self.advance() };
            advanced?;
        }
        let at = self.found.trailing_zeros() as usize;
        self.found &= self.found - 1;
        Some(self.offset - 64 + at)
    }
}

#[inline]
fn is_available() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("pclmulqdq")
}

#[derive(Default)]
struct Classes {
    quote: u64,
    backslash: u64,
    control: u64,
    blank: u64,
    open: u64,
    close: u64,
    colon: u64,
    comma: u64,
}

/// What one block hands on to the next.
#[derive(Default)]
struct ScanState {
    strings: Strings,
    in_scalar: u64,
    /// One bit for each open container, innermost lowest: 1 for an object.
    nesting: u128,
    depth: u32,
    after_open: NextToken,
    after_separator: NextToken,
    after_value: NextToken,
    before_key: NextToken,
    after_key: NextToken,
    in_key: bool,
}

/// Tells what is inside strings, across blocks.
#[derive(Default)]
struct Strings {
    escaped: u64,
    in_string: u64,
}

/// Finds the token that follows each of some tokens, across blocks.
#[derive(Default)]
struct NextToken(u64);

impl NextToken {
    /// Adding a bit to a run of blanks carries it to the first byte after the run.
    #[inline(always)]
    fn next(&mut self, ends: u64, blank: u64) -> u64 {
        let (sum, carried) = (ends << 1 | self.0).overflowing_add(blank);
        self.0 = ends >> 63 | u64::from(carried);
        sum & !blank
    }
}

#[target_feature(enable = "avx2,bmi1,pclmulqdq")]
fn check(text: &[u8]) -> Option<()> {
    let text = &text[..=text.iter().rposition(|byte| !matches!(byte, b' ' | b'\n' | b'\r' | b'\t'))?];
    if !matches!(text, [b'{' | b'[', .., b'}' | b']']) {
        return None;
    }
    let mut state = ScanState::default();
    let (blocks, rest) = text.as_chunks::<64>();
    for (index, block) in blocks.iter().chain([&padded(rest)]).enumerate() {
        state.take(classify(block), block, text, index * 64)?;
    }
    (state.depth == 0 && state.strings.in_string == 0).then_some(())
}

fn padded(rest: &[u8]) -> [u8; 64] {
    let mut block = [b' '; 64];
    block[..rest.len()].copy_from_slice(rest);
    block
}

#[inline]
#[target_feature(enable = "avx2")]
fn classify(block: &[u8; 64]) -> Classes {
    let word = |index: usize| i64::from_le_bytes(block.as_chunks::<8>().0[index]);
    let low = _mm256_set_epi64x(word(3), word(2), word(1), word(0));
    let high = _mm256_set_epi64x(word(7), word(6), word(5), word(4));
    let bits = |low: __m256i, high: __m256i| {
        u64::from(_mm256_movemask_epi8(low) as u32) | u64::from(_mm256_movemask_epi8(high) as u32) << 32
    };
    let every = |byte: u8| _mm256_set1_epi8(byte as i8);
    let is = |byte| bits(_mm256_cmpeq_epi8(low, every(byte)), _mm256_cmpeq_epi8(high, every(byte)));
    // Square and curly brackets differ in one bit.
    let low_folded = _mm256_or_si256(low, every(0x20));
    let high_folded = _mm256_or_si256(high, every(0x20));
    let is_bracket =
        |byte| bits(_mm256_cmpeq_epi8(low_folded, every(byte)), _mm256_cmpeq_epi8(high_folded, every(byte)));
    let is_control = |half| _mm256_cmpeq_epi8(_mm256_min_epu8(half, every(0x1f)), half);
    let control = bits(is_control(low), is_control(high));
    let blank = is(b' ') | if control == 0 { 0 } else { is(b'\n') | is(b'\r') | is(b'\t') };
    Classes {
        quote: is(b'"'),
        backslash: is(b'\\'),
        control,
        blank,
        open: is_bracket(b'{'),
        close: is_bracket(b'}'),
        colon: is(b':'),
        comma: is(b','),
    }
}

impl ScanState {
    #[inline]
    #[target_feature(enable = "avx2,bmi1,pclmulqdq")]
    fn take(&mut self, found: Classes, block: &[u8; 64], text: &[u8], offset: usize) -> Option<()> {
        let (quote, in_string) = self.strings.take(&found, text, offset)?;
        let [blank, open, close, colon, comma] =
            [found.blank, found.open, found.close, found.colon, found.comma].map(|bits| bits & !in_string);
        let scalar = !(in_string | quote | blank | open | close | colon | comma);
        let scalar_starts = scalar & !(scalar << 1 | self.in_scalar);
        self.in_scalar = scalar >> 63;
        let in_object = self.brackets(open | close, block, text.len().wrapping_sub(offset + 1))?;

        let value = quote & in_string | scalar_starts | open;
        let key = self.before_key.next((open | comma) & in_object, blank) & !close;
        let (sum, in_key) = in_string.carrying_add(key, self.in_key);
        self.in_key = in_key;
        // Every byte of a bare value is marked as its end, so what follows may be more of it.
        let after_value = self.after_value.next(quote & !in_string | scalar | close, blank);
        let wrong = found.control & in_string
            | self.after_open.next(open, blank) & !(value | close)
            | self.after_separator.next(colon | comma, blank) & !value
            | after_value & !(comma | colon | close | scalar & !scalar_starts)
            | key & !quote
            | self.after_key.next(sum & !in_string, blank) ^ colon;
        let is_whole = |start: usize| {
            scalar_end(text, offset + start)
                .is_some_and(|end| matches!(text.get(end), Some(b',' | b'}' | b']' | b' ' | b'\n' | b'\r' | b'\t')))
        };
        (wrong == 0 && positions(scalar_starts).all(is_whole)).then_some(())
    }

    /// Matches the brackets, and gives the bytes whose innermost container is an object.
    #[inline(always)]
    fn brackets(&mut self, brackets: u64, block: &[u8; 64], last: usize) -> Option<u64> {
        let mut in_object = (self.nesting as u64 & 1).wrapping_neg();
        for at in positions(brackets) {
            let is_curly = u64::from(block[at & 63] >> 5 & 1);
            let was = self.nesting as u64 & 1;
            if block[at & 63] & 2 != 0 {
                if self.depth >= MAX_DEPTH {
                    return None;
                }
                self.nesting = self.nesting << 1 | u128::from(is_curly);
                self.depth += 1;
            } else {
                let may_close = self.depth > 1 || (self.depth == 1 && at == last);
                if is_curly != was || !may_close {
                    return None;
                }
                self.nesting >>= 1;
                self.depth -= 1;
            }
            in_object ^= (was ^ self.nesting as u64 & 1).wrapping_neg() << at;
        }
        Some(in_object)
    }
}

impl Strings {
    /// The quotes that count, and the bytes from each opening one up to, but not including, its closing one.
    #[inline]
    #[target_feature(enable = "avx2,bmi1,pclmulqdq")]
    fn take(&mut self, found: &Classes, text: &[u8], offset: usize) -> Option<(u64, u64)> {
        let quote = found.quote & !self.escapes(found.backslash, text, offset)?;
        // Multiplying by all ones, without carries, gives each bit the parity of those up to it.
        let parity = _mm_clmulepi64_si128::<0>(_mm_cvtsi64_si128(quote as i64), _mm_cvtsi64_si128(-1));
        let in_string = _mm_cvtsi128_si64(parity) as u64 ^ self.in_string;
        self.in_string = (in_string as i64 >> 63) as u64;
        Some((quote, in_string))
    }

    /// Checks each escape, and gives the bytes that backslashes apply to.
    #[inline(always)]
    fn escapes(&mut self, backslashes: u64, text: &[u8], offset: usize) -> Option<u64> {
        let mut escaped = std::mem::take(&mut self.escaped);
        for at in positions(backslashes) {
            if escaped >> at & 1 == 0 {
                escape_end(text, offset + at)?;
                escaped |= 2 << at;
                self.escaped = u64::from(at == 63);
            }
        }
        Some(escaped)
    }
}

#[inline(always)]
fn positions(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        if bits == 0 {
            return None;
        }
        let at = bits.trailing_zeros() as usize;
        bits &= bits - 1;
        Some(at)
    })
}
