package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

// Values that are valid, but may not mean what their writer meant.

func (s *settings) warn(format string, args ...any) {
	s.warnings = append(s.warnings, fmt.Sprintf(format, args...))
}

// doubtUnit warns of a number whose unit was probably left out.
func (s *settings) doubtUnit(o *option, from source) {
	if len(from.texts) == 0 {
		return
	}
	text := value.Clean(value.Uncomment(from.texts[len(from.texts)-1]))
	if o.arg == "SIZE" {
		n, _ := value.Bytes(text)
		if n > 0 && (n < 1<<10 || n < 1<<20 && value.HasNoUnit(text)) {
			s.warn("%s is %d bytes, which holds next to nothing; for megabytes write %dmb", from.name, n, n)
		}
	}
	if o.is(brief) && value.HasNoUnit(text) {
		if d, _ := value.Duration(text); d >= 500*time.Second {
			s.warn("%s is %s, as a number alone is seconds; for milliseconds write %sms", from.name, d, text)
		}
	}
}

// addPattern reads one item of a list of patterns. A key may hold a space, a semicolon or a bar, so
// these separate only where each piece has a wildcard, and the log says how the item was read.
func (s *settings) addPattern(option string, patterns *[]string) func(string) error {
	const wayOut = `separate patterns with commas, and put \ before a space, ; or | that is part of a key`
	return func(item string) error {
		name, pieces := s.sources[option].name, value.Pieces(item)
		isLiteral := func(piece string) bool { return !strings.Contains(piece, "*") }
		isPlain := slices.Equal(pieces, []string{item})
		switch {
		case isPlain && strings.Count(item, "{") < strings.Count(item, "}"):
			s.warn("%s %q is read as a pattern of its own: Redis patterns have no {a,b}, so write each one out", name, item)
		case isPlain:
		case len(pieces) > 0 && !slices.ContainsFunc(pieces, isLiteral):
			s.warn("%s %q is read as the list %q; %s", name, item, pieces, wayOut)
			*patterns = append(*patterns, pieces...)
			return nil
		default:
			s.warn("%s %q is read as one pattern; %s", name, item, wayOut)
		}
		*patterns = append(*patterns, item)
		return nil
	}
}

var errShardsRunTogether = errors.New("a space begins the shard's name, so separate servers with commas")

// commentForName matches a comment that stands where a name could, on which the places of keys depend.
var commentForName = regexp.MustCompile(`(?m):\d+[ \t]+(#[^\s,;"']+)[ \t\r]*(?:$|[,;])`)

// doubtShardNames looks for 'a:6379 b:6379'. A shard that has moved may well be named by its former
// address, but that serves no purpose on a ring of one.
func (s *settings) doubtShardNames() error {
	name := s.sources["shard"].name
	for _, m := range commentForName.FindAllStringSubmatch(strings.Join(s.sources["shard"].texts, "\n"), -1) {
		s.warn(`%s: %s is read as a comment; if keys were placed with it as the shard's name, write \%s`, name, m[1], m[1])
	}
	for _, shard := range s.proxy.Shards {
		if !looksLikeServer(shard.Name, shard.Addr) {
			continue
		}
		if len(s.proxy.Shards) == 1 {
			return fmt.Errorf("%s: %w; write %s,%s", name, errShardsRunTogether, shard.Addr, shard.Name)
		}
		s.warn("%s: %s is read as the name of the shard %s; if it is another server, put a comma before it", name, shard.Name, shard.Addr)
	}
	return nil
}

// looksLikeServer tells b:6379 from a name such as shard:1.
func looksLikeServer(word, neighbour string) bool {
	shard, err := parseShard(word)
	if err != nil {
		return false
	}
	host, port, _ := value.HostPort(shard.Addr)
	if port == 0 {
		return false
	}
	_, neighbourPort, _ := value.HostPort(neighbour)
	_, err = netip.ParseAddr(host)
	return err == nil || port >= 1024 || port == neighbourPort
}
