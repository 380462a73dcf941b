package proxy_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestAProgramsOwnServerCanBeSteered(t *testing.T) {
	redis := testkit.StartRedis(t)
	cfg := quietConfig(redis.Addr)
	cfg.Size, cfg.Caching = 7, "sometimes"
	_, err := proxy.Start(cfg)
	require.ErrorContains(t, err, `proxy.Config.Caching "sometimes"`)

	cfg.Caching = "off"
	addr, shutDown := startWatched(t, cfg)
	c := testkit.Dial(t, addr)
	assert.Equal(t, []string{"redis", redis.Addr, "caching", "off", "size", "7"}, c.Do("NEARCACHE", "CONFIG", "GET", "size", "caching", "redis").Texts())
	c.OK("NEARCACHE", "CONFIG", "SET", "caching", "on")
	testkit.Eventually(t, "a read hits", func() bool { return c.Do("GET", "k").IsNil() && c.ProxyInfo()["hits"] != "0" })
	c.Close()
	require.NoError(t, shutDown(testkit.Patience))
}
