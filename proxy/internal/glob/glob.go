// Package glob matches Redis's patterns.
package glob

// Match is Redis's glob, as in KEYS. The standard library's treats a slash specially and works on
// runes. Going back only to the last star keeps the time to pattern times key.
func Match(pattern string, key []byte) bool {
	p, k := 0, 0
	afterStar, tried := -1, 0
	for k < len(key) {
		if p < len(pattern) && pattern[p] == '*' {
			p++
			afterStar, tried = p, k
		} else if n, ok := matchByte(pattern[p:], key[k]); ok {
			p, k = p+n, k+1
		} else if afterStar >= 0 {
			tried++
			p, k = afterStar, tried
		} else {
			return false
		}
	}
	for p < len(pattern) && pattern[p] == '*' {
		p++
	}
	return p == len(pattern)
}

// matchByte matches c against the first element of pattern, which is n bytes long.
func matchByte(pattern string, c byte) (n int, ok bool) {
	switch {
	case pattern == "":
		return 0, false
	case pattern[0] == '?':
		return 1, true
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == c
	case pattern[0] != '[':
		return 1, pattern[0] == c
	}
	n = 1
	negated := len(pattern) > 1 && pattern[1] == '^'
	if negated {
		n++
	}
	for n < len(pattern) && pattern[n] != ']' {
		switch rest := pattern[n:]; {
		case rest[0] == '\\' && len(rest) > 1:
			n, ok = n+2, ok || rest[1] == c
		case len(rest) > 2 && rest[1] == '-':
			n, ok = n+3, ok || min(rest[0], rest[2]) <= c && c <= max(rest[0], rest[2])
		default:
			n, ok = n+1, ok || rest[0] == c
		}
	}
	return min(n+1, len(pattern)), ok != negated
}
