// Package value reads settings as people type them.
//
// An error gives the cause only. It never repeats the text, which may hold a password: the caller
// knows whether it can be shown, and adds the flag and an example.
package value

import (
	"errors"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const digits = `\d+(?:_\d+)*`

var (
	wholeNumber    = regexp.MustCompile(`^` + digits + `$`)
	numberWithUnit = regexp.MustCompile(`^(` + digits + `(?:\.\d+)?|\.\d+)\s*([a-z]*)$`)
	durationParts  = regexp.MustCompile(`^(?:(?:` + digits + `(?:\.\d+)?|\.\d+)\s*(?:ns|us|µs|ms|s|m|h)\s*)+$`)

	errNegative = errors.New("must not be negative")
	errTooLarge = errors.New("too large")
)

// byteUnits are those of redis.conf, where k is 1,000 and kb is 1,024, and those of Kubernetes.
var byteUnits = map[string]int64{
	"": 1, "b": 1,
	"k": 1e3, "kb": 1 << 10, "ki": 1 << 10, "kib": 1 << 10,
	"m": 1e6, "mb": 1 << 20, "mi": 1 << 20, "mib": 1 << 20,
	"g": 1e9, "gb": 1 << 30, "gi": 1 << 30, "gib": 1 << 30,
	"t": 1e12, "tb": 1 << 40, "ti": 1 << 40, "tib": 1 << 40,
}

// Clean removes the spaces, carriage return and quotes that a .env file leaves around a value.
func Clean(s string) string {
	s = trim(s)
	if n := len(s); n >= 2 && (s[0] == '"' || s[0] == '\'') && strings.IndexByte(s[1:], s[0]) == n-2 {
		return trim(s[1 : n-1])
	}
	return s
}

func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
}

// List splits s at commas and line ends. A comma after a backslash or between square brackets stays,
// as it belongs to a glob pattern.
func List(s string) []string {
	var items []string
	start, inBrackets := 0, false
	cut := func(end int) {
		if item := Clean(s[start:end]); item != "" {
			items = append(items, item)
		}
		start, inBrackets = end+1, false
	}
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '\\':
			i++
		case c == '[' || c == ']':
			inBrackets = c == '['
		case c == '\n' || c == ',' && !inBrackets:
			cut(i)
		}
	}
	cut(len(s))
	return items
}

// Bool reads true, yes, on or 1, and their opposites.
func Bool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("neither true nor false")
}

// Count reads a whole number such as 100_000.
func Count(s string) (int, error) {
	if !wholeNumber.MatchString(s) {
		return 0, unreadable(s, "not a whole number")
	}
	n, err := strconv.Atoi(strings.ReplaceAll(s, "_", ""))
	if err != nil {
		return 0, errTooLarge
	}
	return n, nil
}

// Bytes reads a size such as 256mb or 1.5GiB.
func Bytes(s string) (int64, error) {
	m := numberWithUnit.FindStringSubmatch(strings.ToLower(s))
	if m == nil || byteUnits[m[2]] == 0 {
		return 0, unreadable(s, "not a size")
	}
	// The pattern admits decimal numbers only, and a Rat keeps them exact.
	number, _ := new(big.Rat).SetString(strings.ReplaceAll(m[1], "_", ""))
	number.Mul(number, big.NewRat(byteUnits[m[2]], 1))
	if number.Cmp(big.NewRat(math.MaxInt64, 1)) > 0 {
		return 0, errTooLarge
	}
	return new(big.Int).Quo(number.Num(), number.Denom()).Int64(), nil
}

// Duration reads a duration such as 1m30s. A bare number is seconds.
func Duration(s string) (time.Duration, error) {
	s = strings.ToLower(s)
	if m := numberWithUnit.FindStringSubmatch(s); m != nil && m[2] == "" {
		s += "s"
	}
	if !durationParts.MatchString(s) {
		return 0, unreadable(s, "not a duration")
	}
	d, err := time.ParseDuration(strings.ReplaceAll(strings.Join(strings.Fields(s), ""), "_", ""))
	if err != nil {
		return 0, errTooLarge
	}
	return d, nil
}

func unreadable(s, cause string) error {
	if len(s) > 1 && s[0] == '-' && unicode.IsDigit(rune(s[1])) {
		return errNegative
	}
	return errors.New(cause)
}
