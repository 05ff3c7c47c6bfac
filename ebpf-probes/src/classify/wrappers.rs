//! Recognises the functions that only wrap a lock call. They are in most libraries and many programs, and the function
//! that matters is their caller.

/// The last words of functions that take or release a lock, such as `CRYPTO_THREAD_write_lock` and `Handler.release`.
const VERBS: [&str; 13] = [
    "lock",
    "unlock",
    "rdlock",
    "wrlock",
    "trylock",
    "acquire",
    "release",
    "wait",
    "timedwait",
    "signal",
    "broadcast",
    "notify",
    "unpark",
];
/// The last words that mean the same after "mutex" or "monitor", as in `sqlite3_mutex_leave`.
const MUTEX_VERBS: [&str; 3] = ["enter", "leave", "exit"];
/// The last words of the classes whose methods may start with a verb instead, as `RWLock::lock_writer` does.
const LOCK_CLASSES: [&str; 4] = ["lock", "rwlock", "spinlock", "mutex"];
/// The last words of the classes whose constructor and destructor take and release a lock.
const GUARDS: [&str; 4] = ["lock", "locker", "guard", "holder"];

/// Returns whether a function's name says that it only takes or releases a lock.
pub fn is_wrapper(function: &str) -> bool {
    let path = without_arguments(function);
    let mut parts = path.rsplit(['.', ':']).filter(|part| !part.is_empty());
    let (name, class) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let (words, owner) = (words(name), words(class));
    let ends_with =
        |words: &[String], among: &[&str]| words.last().is_some_and(|last| among.contains(&last.as_str()));
    let is_of_mutex = words.iter().chain(&owner).any(|word| word == "mutex" || word == "monitor");
    // `account_lock` may be a verb or a noun. Without a lock's own kind in the name, only a bare verb is taken for one.
    let names_a_lock = words
        .iter()
        .rev()
        .skip(1)
        .any(|word| ["mutex", "rwlock", "cond", "thread", "spin"].contains(&&**word));
    let is_constructor_or_destructor = name.trim_start_matches('~') == class || name.starts_with('~');
    (ends_with(&words, &VERBS) && (words.len() == 1 || names_a_lock))
        || words.iter().any(|word| word == "unlock")
        || (ends_with(&owner, &LOCK_CLASSES) && words.first().is_some_and(|word| VERBS.contains(&&**word)))
        || (words.len() == 2 && words[0] == "release" && ends_with(&words, &["lock", "mutex"]))
        || (is_of_mutex && ends_with(&words, &MUTEX_VERBS))
        || (is_constructor_or_destructor && ends_with(&words, &GUARDS))
}

/// Removes the parameters and the template arguments from a name.
fn without_arguments(function: &str) -> String {
    let mut depth: usize = 0;
    let is_outside = |c: &char| {
        depth += usize::from("(<[".contains(*c));
        let was_outside = depth == 0;
        depth = depth.saturating_sub(")>]".contains(*c).into());
        was_outside
    };
    function.chars().filter(is_outside).collect::<String>().trim_end_matches(" const").trim().to_owned()
}

/// Splits a name in snake case or camel case into words in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for c in name.chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphanumeric() { c } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

#[cfg(test)]
mod tests {
    use super::is_wrapper;

    #[test]
    fn wrappers_are_told_from_the_functions_that_use_them() {
        for name in [
            "leveldb::port::Mutex::Unlock()",
            "leveldb::MutexLock::~MutexLock()",
            "rocksdb::port::CondVar::Wait()",
            "kyotocabinet::RWLock::lock_writer()",
            "sqlite3_mutex_leave",
            "pthreadMutexEnter",
            "CRYPTO_THREAD_write_lock",
            "item_unlock",
            "unlock_table",
            "_releaseLock",
            "release",
            "Guard<Spin>::~Guard()",
        ] {
            assert!(is_wrapper(name), "{name}");
        }
        for name in [
            "post_entry",
            "lock_backwards",
            "slow_holder",
            "block",
            "Cache::Insert(Lock&)",
            "release_page",
            "exit",
        ] {
            assert!(!is_wrapper(name), "{name}");
        }
    }
}
