"""The path rules once more, written for plainness and sharing no code with the product."""

import fnmatch
import re

DENY, PASS, READ, WRITE = range(4)


def names(path):
    return [name for name in path.split("/") if name]


def matches(globs, path):
    if not globs:
        return not path
    if globs[0] == "**":
        return any(matches(globs[1:], path[skip:]) for skip in range(len(path) + 1))
    return bool(path) and fnmatch.fnmatchcase(path[0], globs[0]) and matches(globs[1:], path[1:])


def could_match_beneath(globs, path):
    heads = [globs[:count] for count in range(len(globs))]
    return any(matches(head, path) for head in heads) or (globs[-1] == "**" and matches(globs, path))


def prefix(glob):
    return re.split(r"[*?\[]", glob)[0]


def is_on_the_way(glob, parts):
    """Whether the glob goes on beneath this directory, having named it by something other than `**`."""
    globs = names(glob)
    return any(globs[count - 1] != "**" and matches(globs[:count], parts) for count in range(1, len(globs)))


def limit(rule, parts):
    """The most that one deny leaves at a path."""
    result = WRITE
    for above in (parts[:count] for count in range(len(parts) + 1)):
        if matches([*names(rule.path), "**"], above):
            if any(matches(names(each), above) for each in rule.exceptions):
                result = WRITE
            elif any(is_on_the_way(each, above) for each in rule.exceptions):
                result = PASS
            else:
                return DENY
    return result


def is_hidden(layers, path):
    rules = [rule for layer in layers for rule in layer.rules]
    return any(rule.access == "hidden" and limit(rule, names(path)) == DENY for rule in rules)


def layer_level(rules, path):
    limits = [limit(rule, names(path)) for rule in rules if rule.access in ("deny", "hidden")]
    return min([allowed_level(rules, path), *limits])


def allowed_level(rules, path):
    parts = names(path)
    allows = [rule for rule in rules if rule.access in ("rw", "ro")]
    texts = {re.sub(r"(/\*\*)+", "/**", rule.path) for rule in rules}

    def specificity(rule):
        text = re.sub(r"(/\*\*)+", "/**", rule.path)
        beats_own_subtree = text == prefix(text) and f"{text}/**" in texts
        literals = len(re.sub(r"\[.*?\]|[*?]", "", text))
        return len(prefix(text)) + beats_own_subtree, "**" not in text, literals, rule.access == "ro"

    if matching := [rule for rule in allows if matches(names(rule.path), parts)]:
        return READ if max(matching, key=specificity).access == "ro" else WRITE
    return PASS if any(could_match_beneath(names(rule.path), parts) for rule in allows) else DENY


def level(layers, path):
    return min((layer_level(layer.rules, path) for layer in layers), default=WRITE)


def forbids_symlink(layers, path):
    rules = [rule for layer in layers for rule in layer.rules]
    return any(rule.access != "rw" and prefix(rule.path).startswith(path + "/") for rule in rules)
