//! The English words that the guard knows. All are in lower case, without apostrophes.

use std::collections::HashMap;
use std::sync::LazyLock;

const NEGATIONS: &str = "not no never none nothing nobody nowhere neither nor without non except \
    cannot cant dont doesnt didnt isnt arent wasnt werent wont wouldnt shouldnt couldnt hasnt havent \
    hadnt mustnt";

/// Each is at the place of its value. "One" is left out, since it is more often a pronoun.
const SMALL_NUMBERS: &str = "zero - two three four five six seven eight nine ten eleven twelve \
    thirteen fourteen fifteen sixteen seventeen eighteen nineteen twenty";

const OTHER_NUMBERS: &str = "thirty forty fifty sixty seventy eighty ninety hundred thousand million \
    billion trillion half twice double triple dozen second third fourth fifth sixth seventh eighth \
    ninth tenth";

const QUESTIONS: &str = "why when where who how";

/// Words that a model finds close to their own opposites.
const CHOICES: &str = "before after above below more less most least first last \
    best worst better worse increase decrease maximum minimum highest lowest largest smallest buy sell \
    enable disable add remove start stop advantages disadvantages pros cons men women male female \
    today tomorrow yesterday";

/// Each pair is two sides with a `/` between them, and each side is words that mean the same. Their
/// regular forms count too. [`OPPOSITE_STARTS`] and [`NEGATING_STARTS`] make more pairs.
const OPPOSITES: &str = "
    to,toward,into,onto/from in,into,inside,indoor/out,outside,outdoor on/off up/down over,above/under,below
    for/against toward/away left/right north,northern/south,southern east,eastern/west,western
    forward/back,backward front/back,rear,behind top/bottom upper/lower horizontal/vertical near,nearest/far,farthest
    arrive,arrival/depart,departure,leave enter,entrance,entry/exit,leave come/go push/pull send,sent/receive
    lend,lent/borrow give,gave/take,took buy,bought,buyer,purchase/sell,sold,seller deposit/withdraw,withdrawal
    credit/debit income/expense profit,gain/loss,lose,lost win,won,winner/lose,lost,loser pass/fail
    succeed,success/fail,failure open/close,shut begin,start/end,finish,stop pause/resume join/leave,quit
    accept,approve,allow,grant/reject,deny,block,refuse,decline,forbid,revoke show/hide create,add,insert/delete,remove
    add,addition,plus/subtract,subtraction,minus multiply/divide read/write attach/detach login,signin/logout,signout
    raise,rise,increase,grow,boost/lower,fall,drop,reduce,decrease,shrink expand,enlarge/collapse,shrink
    tighten,tight/loosen,loose heat,hot,warm/cool,cold freeze,frozen/melt,thaw wet/dry light,bright/dark light/heavy
    big,large/small,tiny long,tall/short high/low wide/narrow thick/thin fast,quick/slow early/late strong/weak
    hard,difficult/easy hard/soft cheap/expensive rich/poor old/new,young full/empty many/few loud/quiet
    good/bad right,correct/wrong true/false positive/negative odd/even same,similar,similarity/different,difference
    safe/dangerous love,like/hate happy/sad friend/enemy remember/forget hire/fire public/private alive/dead
    birth,born/death,die day/night morning/evening sunrise/sunset summer/winter next,future/previous,last,past
    major/minor senior/junior parent/child boy/girl man/woman husband/wife father,dad/mother,mom son/daughter
    brother/sister boyfriend/girlfriend he,him,his/she,her employer/employee landlord/tenant
    cause/effect,prevent strength/weakness benefit/risk,drawback,harm supply/demand asset/liability acid/base
";

/// Two words that differ only in these are opposites, as "import" and "export" are.
const OPPOSITE_STARTS: &str = "en/de en/dis in/ex im/ex in/de in/out up/down over/under pre/post hyper/hypo \
    a/de pro/de ac/de max/min upper/lower intro/extro sub/super micro/macro intra/inter";
/// So are a word with one of these and the word without it.
const NEGATING_STARTS: &str = "un dis de non anti counter mis in im il ir a";
/// A shorter rest is more often chance, as in "inch" or "unit".
const SHORTEST_ROOT: usize = 4;

/// Words that carry little meaning, or that often begin a sentence and are no names.
const FILLERS: &str = "a an the is are was were be been am do does did can could should would will \
    shall may might must i you we it they me my your our what which whom whose of in into on at for to \
    from by with about as but if so than that this these those there some any have has had \
    please hi hello hey thanks tell explain describe give show help";

pub(super) fn is_negation(word: &str) -> bool {
    has(NEGATIONS, word)
}

/// The number that a word spells, in digits if it is a small one.
pub(super) fn number(word: &str) -> Option<String> {
    let small = SMALL_NUMBERS.split(' ').position(|number| number == word);
    small
        .map(|value| value.to_string())
        .or_else(|| has(OTHER_NUMBERS, word).then(|| word.to_owned()))
}

pub(super) fn is_question(word: &str) -> bool {
    has(QUESTIONS, word)
}

pub(super) fn is_choice(word: &str) -> bool {
    has(CHOICES, word)
}

/// The things that it joins may come in either order, unless they are names or numbers.
pub(super) fn is_conjunction(word: &str) -> bool {
    has("and or", word)
}

pub(super) fn is_filler(word: &str) -> bool {
    has(FILLERS, word)
}

/// Whether it follows the apostrophe in a word like "what's".
pub(super) fn is_contraction(ending: &str) -> bool {
    has("s m re ve ll d", ending)
}

/// The spelling that a word shares with its plural.
pub(super) fn singular(word: &str) -> &str {
    word.strip_suffix('s').filter(|singular| singular.len() >= 3).unwrap_or(word)
}

/// For each sense in which `word` may have an opposite: the words on its side, and those on the other.
pub(super) fn contrasts(word: &str) -> Vec<[Vec<String>; 2]> {
    type Contrasts = HashMap<String, Vec<[Vec<String>; 2]>>;
    static LISTED: LazyLock<Contrasts> = LazyLock::new(|| {
        let mut listed = Contrasts::new();
        for (own, opposite) in both_ways(OPPOSITES) {
            let sides =
                [own, opposite].map(|side| side.split(',').flat_map(forms).collect::<Vec<_>>());
            for word in &sides[0] {
                listed.entry(word.clone()).or_default().push(sides.clone());
            }
        }
        listed
    });
    let root_after =
        |start: &str| word.strip_prefix(start).filter(|root| root.len() >= SHORTEST_ROOT);
    let mut made: Vec<String> = both_ways(OPPOSITE_STARTS)
        .filter_map(|(own, opposite)| {
            Some(opposite.to_owned() + word.strip_prefix(own).filter(|it| it.len() >= 3)?)
        })
        .collect();
    for start in NEGATING_STARTS.split(' ') {
        made.extend(root_after(start).map(str::to_owned));
        made.extend(root_after("").map(|root| start.to_owned() + root));
    }
    // "Useless" has lost its last letter, as a plural does.
    for (own, opposite) in both_ways("ful/les") {
        made.extend(word.strip_suffix(own).map(|root| root.to_owned() + opposite));
    }
    let made = made.into_iter().map(|opposite| [vec![word.to_owned()], vec![opposite]]);
    LISTED.get(word).into_iter().flatten().cloned().chain(made).collect()
}

fn both_ways(pairs: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = pairs.split_whitespace().filter_map(|pair| pair.split_once('/'));
    pairs.flat_map(|(one, other)| [(one, other), (other, one)])
}

/// A word, and what the regular endings may make of it. Those that are no words do no harm.
fn forms(word: &str) -> Vec<String> {
    let mut forms = vec![singular(word).to_owned()];
    if word.len() > 2 && !is_filler(word) && !has("off out her him his man mom", word) {
        let (start, last) = word.split_at(word.len() - 1);
        let other_stem = match last {
            "e" => start.to_owned(),
            "y" => start.to_owned() + "i",
            _ => word.to_owned() + last,
        };
        for stem in [word, &other_stem] {
            forms.extend(["ing", "ed", "er", "est"].map(|ending| stem.to_owned() + ending));
        }
    }
    forms
}

fn has(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}
