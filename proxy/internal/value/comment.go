package value

import (
	"regexp"
	"strings"
)

// A comment begins with a # that follows a blank, as in YAML. Docker's and systemd's files of variables
// hand it on as part of the value.
var (
	anyComment = regexp.MustCompile(`(?:^|[ \t])#`)
	// plainComment spares a # that begins a word with one of these: @ / *. That is part of a password,
	// a path or a pattern.
	plainComment = regexp.MustCompile(`^#\s|[ \t]#[^\s@/*]*(?:\s|$)`)
	quoted       = regexp.MustCompile(`(?:^|[\s,\[=])(?:"(?:[^"\\]|\\.)*"|'[^']*')`)
)

// Uncomment removes the comment from each line of s.
func Uncomment(s string) string { return uncomment(s, plainComment) }

func uncomment(s string, comment *regexp.Regexp) string {
	lines := strings.Split(s, "\n")
	for i, line := range lines {
		masked := quoted.ReplaceAllStringFunc(line, func(text string) string { return strings.ReplaceAll(text, "#", "_") })
		if at := comment.FindStringIndex(masked); at != nil {
			lines[i] = line[:at[0]]
		}
	}
	return strings.Join(lines, "\n")
}
