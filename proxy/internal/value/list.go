package value

import (
	"encoding/json"
	"net/netip"
	"regexp"
	"strings"
)

const blanks = " \t\u00a0"

// List splits s at commas and line ends. It also reads a list as JSON, YAML or Python write it.
func List(s string) []string { return list(s, "") }

// Servers is List for items that may hold a space, but no semicolon, and no word that begins with #.
func Servers(s string) []string { return list(uncomment(s, anyComment), ";") }

// Rules is List for items that may hold a space, but no semicolon.
func Rules(s string) []string { return list(s, ";") }

// Addresses is List for items that hold neither a space nor a semicolon.
func Addresses(s string) []string { return list(s, ";"+blanks) }

// Pieces splits a glob pattern at each character that people also put between two patterns.
func Pieces(pattern string) []string { return split(pattern, ";|"+blanks) }

var (
	yamlDash = regexp.MustCompile(`(?m)^[ \t]*- +`)
	// bracketed matches a text whose first bracket is closed by its last character.
	bracketed = regexp.MustCompile(`^\[((?:[^\[\]]|\[[^\[\]]*\])*)\]$`)
)

func list(s, separators string) []string {
	items, isJSON := fromJSON(s)
	if isJSON {
		return items
	}
	return split(unwrap(s), ",\n"+separators)
}

func fromJSON(s string) (items []string, ok bool) {
	err := json.Unmarshal([]byte(s), &items)
	return items, err == nil && strings.HasPrefix(s, "[")
}

// unwrap removes the brackets or dashes of a list, but not the brackets of [::1] or of the pattern [a-z].
func unwrap(s string) string {
	m := bracketed.FindStringSubmatch(s)
	if m == nil {
		return yamlDash.ReplaceAllString(s, "")
	}
	if _, err := netip.ParseAddr(m[1]); err == nil || !strings.ContainsAny(m[1], `"'*:,`) {
		return s
	}
	return m[1]
}

// split leaves a separator after a backslash or between square brackets, as it belongs to a glob pattern.
func split(s, separators string) []string {
	var items []string
	add := func(text string) {
		if item := Clean(text); item != "" {
			items = append(items, item)
		}
	}
	start, inBrackets, escaped := 0, false, false
	for i, c := range s {
		switch {
		case escaped || c == '\\':
			escaped = !escaped
		case c == '[' || c == ']':
			inBrackets = c == '['
		case strings.ContainsRune(separators, c) && (c == '\n' || !inBrackets):
			add(s[start:i])
			start, inBrackets = i+len(string(c)), false
		}
	}
	add(s[start:])
	return items
}

// nextURL matches the place between two URLs of a list.
var nextURL = regexp.MustCompile(`(?i)[,;\s]+(["']?(?:(?:redis|valkey)[a-z+-]*|tcp|tls|unix)://)`)

// RedisURLs is Addresses for what RedisURL reads. A password or a path may hold any separator, so
// the text is split only before a scheme and after a login. It returns at least one item.
func RedisURLs(s string) []string {
	if items, isJSON := fromJSON(s); isJSON && len(items) > 0 {
		return items
	}
	var items []string
	if m := connectionString.FindStringSubmatch(s); m != nil {
		for _, addr := range Addresses(m[1]) {
			items = append(items, addr+","+m[2])
		}
		if len(items) > 0 {
			return items
		}
	}
	for url := range strings.SplitSeq(nextURL.ReplaceAllString(unwrap(s), "\x00$1"), "\x00") {
		url = Clean(url)
		afterLogin := strings.LastIndexByte(url, '@') + 1
		hosts := Addresses(url[afterLogin:])
		if over, _ := cutScheme(url); len(hosts) == 0 || over == overSocket {
			items = append(items, url)
			continue
		}
		items = append(items, Clean(url[:afterLogin]+hosts[0]))
		items = append(items, hosts[1:]...)
	}
	return items
}
