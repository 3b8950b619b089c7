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


def layer_level(rules, path):
    parts = names(path)
    if any(rule.access == "deny" and matches([*names(rule.path), "**"], parts) for rule in rules):
        return DENY
    allows = [rule for rule in rules if rule.access != "deny"]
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
