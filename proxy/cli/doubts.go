package cli

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// Values that are valid, but may not mean what their writer meant.

func (s *setup) warn(format string, args ...any) {
	s.warnings = append(s.warnings, fmt.Sprintf(format, args...))
}

// commentForName matches a comment that stands where a name could, on which the places of keys depend.
var commentForName = regexp.MustCompile(`(?m):\d+[ \t]+(#[^\s,;"']+)[ \t\r]*(?:$|[,;])`)

// doubtShardNames looks for 'a:6379 b:6379'. A shard that has moved may well be named by its former
// address, but that serves no purpose on a ring of one.
func (s *setup) doubtShardNames() error {
	name := s.sources["shard"].name
	for _, m := range commentForName.FindAllStringSubmatch(strings.Join(s.sources["shard"].texts, "\n"), -1) {
		s.warn(`%s: %s is read as a comment; if keys were placed with it as the shard's name, write \%s`, name, m[1], m[1])
	}
	for _, shard := range s.proxy.Shards {
		if !looksLikeServer(shard.Name, shard.Addr) {
			continue
		}
		if len(s.proxy.Shards) == 1 {
			return fmt.Errorf("%s: %w; write %s,%s", name, settings.ErrShardsRunTogether, shard.Addr, shard.Name)
		}
		s.warn("%s: %s is read as the name of the shard %s; if it is another server, put a comma before it", name, shard.Name, shard.Addr)
	}
	return nil
}

// looksLikeServer tells b:6379 from a name such as shard:1.
func looksLikeServer(word, neighbour string) bool {
	shard, err := settings.ParseShard(word)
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
