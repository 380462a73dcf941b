package value

import (
	"errors"
	"math/big"
	"regexp"
	"strings"
	"time"
	"unicode"
)

const (
	digits = `\d+(?:_\d+)*`
	// grouped is 1,000,000 or 1 000 000 or 1'000'000, or India's 10,00,000.
	grouped = `[1-9]\d{0,2}(?:,\d{2})*(?:[,'’\p{Zs}]\d{3})+`
	// Helm writes a large number as 1e+06.
	number = `(?:(?:` + grouped + `|` + digits + `)(?:\.\d+)?|\.\d+)(?:e\+?\d{1,2})?`
	space  = `[\s\p{Zs}]*`
)

var (
	wholeNumber    = regexp.MustCompile(`^` + digits + `$`)
	numberWithUnit = regexp.MustCompile(`^(` + number + `)` + space + `(\pL*)$`)
	durationPart   = regexp.MustCompile(`^(` + number + `)` + space + `(\pL+)\.??(?:,?` + space + `(?:and )?(\d.*|\.\d.*))?$`)
	clockTime      = regexp.MustCompile(`^(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$`)
	isoDuration    = regexp.MustCompile(`^p((?:[\d.]+[wd])*)(?:t((?:[\d.]+[hms])+))?$`)
	decimalComma   = regexp.MustCompile(`^\d+,\d+` + space + `\pL*$`)
	dottedGroups   = regexp.MustCompile(`^\d{1,3}(?:\.\d{3})+$`)

	errNegative = errors.New("must not be negative")
	errTooLarge = errors.New("too large")
)

var countUnits = units(map[int64]string{1e3: "k thousand", 1e6: "m mio million", 1e9: "billion"})

// byteUnits are those of redis.conf, where k is 1,000 and kb is 1,024, and those of Kubernetes.
var byteUnits = units(map[int64]string{
	1: "b byte", 1e3: "k", 1e6: "m", 1e9: "g", 1e12: "t",
	1 << 10: "kb ki kib kilobyte kibibyte",
	1 << 20: "mb mi mib meg megabyte mebibyte",
	1 << 30: "gb gi gib gig gigabyte gibibyte",
	1 << 40: "tb ti tib terabyte tebibyte",
})

var timeUnits = units(map[time.Duration]string{
	time.Nanosecond:    "ns nsec nano nanosecond",
	time.Microsecond:   "us µs μs usec micro microsecond",
	time.Millisecond:   "ms msec milli millisec millisecond",
	time.Second:        "s sec second",
	time.Minute:        "m min minute",
	time.Hour:          "h hr hour",
	24 * time.Hour:     "d day",
	7 * 24 * time.Hour: "w wk week",
})

// units indexes factors by their names. A name of several letters may be plural.
func units[T ~int64](names map[T]string) map[string]int64 {
	factors := map[string]int64{}
	for factor, words := range names {
		for word := range strings.FieldsSeq(words) {
			factors[word] = int64(factor)
			if len(word) > 1 && !strings.HasSuffix(word, "s") {
				factors[word+"s"] = int64(factor)
			}
		}
	}
	return factors
}

// scale multiplies what the pattern number has matched. A Rat keeps decimal fractions exact.
func scale(text string, factor int64) *big.Rat {
	bare := strings.Map(func(r rune) rune {
		if unicode.IsDigit(r) || r == '.' || r == 'e' {
			return r
		}
		return -1
	}, text)
	n, _ := new(big.Rat).SetString(bare)
	return n.Mul(n, big.NewRat(factor, 1))
}

func roundDown(n *big.Rat) (int64, error) {
	whole := new(big.Int).Quo(n.Num(), n.Denom())
	if !whole.IsInt64() {
		return 0, errTooLarge
	}
	return whole.Int64(), nil
}

// measure reads a number that may have one of the units.
func measure(s string, factors map[string]int64) (*big.Rat, bool) {
	m := numberWithUnit.FindStringSubmatch(strings.ToLower(s))
	switch {
	case m == nil:
		return nil, false
	case m[2] == "":
		return scale(m[1], 1), true
	}
	factor, known := factors[m[2]]
	return scale(m[1], factor), known
}

// HasNoUnit reports whether s is a number alone.
func HasNoUnit(s string) bool {
	_, ok := measure(s, nil)
	return ok
}

// Count reads a whole number such as 100000, 100,000 or 100k.
func Count(s string) (int, error) {
	if dottedGroups.MatchString(s) {
		return 0, errors.New("the point could mark thousands or a fraction, so leave it out")
	}
	n, ok := measure(s, countUnits)
	if !ok || !n.IsInt() {
		return 0, unreadable(s, "not a whole number")
	}
	count, err := roundDown(n)
	if int64(int(count)) != count {
		return 0, errTooLarge
	}
	return int(count), err
}

// Bytes reads a size such as 256mb or 1.5GiB.
func Bytes(s string) (int64, error) {
	n, ok := measure(s, byteUnits)
	if !ok {
		return 0, unreadable(s, "not a size")
	}
	return roundDown(n)
}

// Duration reads a duration such as 1m30s, 5 min, 1 day, PT5M or 00:05:00. A bare number is seconds.
func Duration(s string) (time.Duration, error) {
	rest := strings.ToLower(s)
	if HasNoUnit(rest) {
		rest += "s"
	}
	rest = clockTime.ReplaceAllString(rest, "${1}h${2}m${3}s")
	rest = isoDuration.ReplaceAllString(rest, "$1$2")
	sum := new(big.Rat)
	for {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil {
			return 0, unreadable(s, "not a duration")
		}
		factor, known := timeUnits[m[2]]
		if !known {
			return 0, errors.New("not a duration: the units are ms, s, m, h, d and w, or their names")
		}
		sum.Add(sum, scale(m[1], factor))
		rest = m[3]
		if rest == "" {
			nanoseconds, err := roundDown(sum)
			return time.Duration(nanoseconds), err
		}
	}
}

func unreadable(s, cause string) error {
	if len(s) > 1 && s[0] == '-' && unicode.IsDigit(rune(s[1])) {
		return errNegative
	}
	if decimalComma.MatchString(s) {
		cause += ": a comma can only mark thousands, and a fraction takes a point"
	}
	return errors.New(cause)
}
