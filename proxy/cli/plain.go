package cli

import (
	"cmp"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

// REDIS_HOST and its like are often set for another program, in that program's form.

// takeURLForHost reads REDIS_HOST=redis://... as the URL that it is.
func (s *setup) takeURLForHost() {
	host := s.sources["redis-host"]
	if len(host.texts) == 0 || host.rank == byFlag || !strings.Contains(host.texts[0], "://") {
		return
	}
	s.sources["redis-host"] = source{}
	if host.rank > s.sources["redis"].rank {
		s.sources["redis"] = host
	}
}

// excuse turns an error in such a variable into a warning, if a stronger setting says where Redis is.
func (s *setup) excuse(name string, err error) error {
	from := s.sources[name]
	if err == nil || from.rank == byFile || from.rank > byPlainVariable || !slices.Contains([]string{"redis", "redis-host", "redis-port"}, name) {
		return err
	}
	for _, rival := range []string{"redis", "embedded", "sentinel", "shard", "consul-shards"} {
		if s.sources[rival].rank <= from.rank {
			continue
		}
		s.warn("%s is not used, because %s says where Redis is; also, %v", from.name, s.sources[rival].name, err)
		s.sources[name] = source{}
		if name == "redis" {
			s.Redis = []value.Redis{{}}
		}
		return nil
	}
	return err
}

// completeLogin takes the proxy's own login from REDIS_PASSWORD and REDIS_USERNAME, if nothing else gives one.
func (s *setup) completeLogin(env environment) {
	c := &s.proxy
	password := strings.TrimRight(env["REDIS_PASSWORD"], "\r\n")
	user := cmp.Or(value.Clean(env["REDIS_USERNAME"]), value.Clean(env["REDIS_USER"]))
	switch {
	case password == "" || password == c.RedisPassword:
	case s.Embedded:
		s.warn("REDIS_PASSWORD is not used for the embedded Redis; to give it a password, use --redis-password-file")
	case c.RedisPassword != "" && slices.ContainsFunc(s.Redis, func(r value.Redis) bool { return r.LoneWord }):
		s.warn("REDIS_PASSWORD is not used, because the word before the @ in %s is read as the password; "+
			"if it is a user, write redis://user:@host", s.sources["redis"].name)
	case c.RedisPassword != "" || s.RedisPasswordFile != "":
		s.warn("REDIS_PASSWORD is not used, because --redis or --redis-password-file gives the password")
	default:
		c.RedisUser = cmp.Or(c.RedisUser, user)
		c.RedisPassword = password
	}
	hasPassword := c.RedisPassword != "" || s.RedisPasswordFile != ""
	if hasPassword && !s.Embedded && c.RedisUser == "" && user != "" && user != "default" {
		s.warn("REDIS_USERNAME or REDIS_USER is used only with REDIS_PASSWORD; write the user in --redis, as in redis://user:@host")
	}
}
