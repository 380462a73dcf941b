package operations_test

import (
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// startWithHTTP starts a Redis and a proxy with HTTP, and waits until reads are cached.
func startWithHTTP(t *testing.T, flags ...string) (*testkit.Redis, *testkit.Proxy) {
	t.Helper()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartHTTPProxy(t, redis.Addr, flags...)
	proxy.WaitTracking("on")
	return redis, proxy
}

// startLockedWithHTTP is startWithHTTP with a Redis whose default user has the password "sesame".
func startLockedWithHTTP(t *testing.T) (*testkit.Redis, *testkit.Proxy) {
	t.Helper()
	redis := testkit.StartRedis(t, "--requirepass", "sesame")
	proxy := testkit.StartHTTPProxy(t, "redis://:sesame@"+redis.Addr, "--debug")
	proxy.Login = []string{"sesame"}
	proxy.WaitTracking("on")
	return redis, proxy
}

func TestHTTPIsOffByDefault(t *testing.T) {
	t.Parallel()
	assert.Empty(t, testkit.StartProxy(t, testkit.StartRedis(t).Addr).HTTPAddr)
}

func TestHTTPReads(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t)
	var everyByte []byte
	for b := range 256 {
		everyByte = append(everyByte, byte(b))
	}

	t.Run("any key can be asked for in both ways", func(t *testing.T) {
		c := testkit.DialHTTP(t, proxy.HTTPAddr)
		for i, key := range []string{"plain", "a b+c", "100%", "%2F", "?#&=;", "ключ", string(everyByte), strings.Repeat("k", 60_000)} {
			redis.Do("SET", key, strconv.Itoa(i))
			want := "200 " + strconv.Itoa(i)
			assert.Equal(t, want, c.Get("/cache/"+url.PathEscape(key)).Outcome())
			assert.Equal(t, want, c.Get("/?other=1&key="+url.QueryEscape(key)).Outcome())
		}
	})

	t.Run("slashes and dots are part of the key", func(t *testing.T) {
		c := testkit.DialHTTP(t, proxy.HTTPAddr)
		for _, key := range []string{"a/b", "a//b", "a/b/", "/", ".", "..", "../metrics", "a/./b", "x.html", "a;b"} {
			redis.Do("SET", key, "of "+key)
			assert.Equal(t, "200 of "+key, c.Get("/cache/"+key).Outcome())
			assert.Equal(t, "200 of "+key, c.Get("/?key="+key).Outcome())
		}
	})

	t.Run("a value comes exactly, and never as something to run or to keep", func(t *testing.T) {
		c := testkit.DialHTTP(t, proxy.HTTPAddr)
		for i, value := range []string{"", "\r\n", "$-1\r\n", "<!doctype html><script>1</script>", strings.Repeat(string(everyByte), 12_000)} {
			key := "value" + strconv.Itoa(i) + ".html"
			redis.Do("SET", key, value)
			for range 2 {
				got := c.Get("/cache/"+key, "Accept: text/html")
				assert.Equal(t, http.StatusOK, got.Status)
				assert.True(t, got.Body == value, "value %d differs", i)
				assert.Equal(t, "application/octet-stream", got.Header.Get("Content-Type"))
				assert.Equal(t, "nosniff", got.Header.Get("X-Content-Type-Options"))
				assert.Equal(t, "no-store", got.Header.Get("Cache-Control"))
			}
		}
	})

	t.Run("HEAD gives the length alone", func(t *testing.T) {
		c := testkit.DialHTTP(t, proxy.HTTPAddr)
		redis.Do("SET", "head", "12345")
		c.Request(http.MethodHead, "/cache/head")
		assert.Equal(t, "5", c.Response(http.MethodHead).Header.Get("Content-Length"))
		assert.Equal(t, "200 12345", c.Get("/cache/head").Outcome())
	})

	t.Run("errors have one shape", func(t *testing.T) {
		c := testkit.DialHTTP(t, proxy.HTTPAddr)
		redis.Do("LPUSH", "list", "x")
		for target, want := range map[string]string{
			"/cache/absent": "404 RESOURCE_NOT_FOUND",
			"/?key=absent":  "404 RESOURCE_NOT_FOUND",
			"/cache":        "400 BAD_REQUEST",
			"/cache/":       "400 BAD_REQUEST",
			"/?key=":        "400 BAD_REQUEST",
			"/?key=100%":    "400 BAD_REQUEST",
			"/cache/list":   "409 WRONG_TYPE",
			"/elsewhere":    "404 ROUTE_NOT_FOUND",
		} {
			got := c.Get(target)
			assert.Equal(t, want, got.Outcome(), target)
			assert.Regexp(t, `^\{"errorCode":"[A-Z_]+","details":".+"\}$`, got.Body)
		}
	})

	t.Run("other methods change nothing", func(t *testing.T) {
		redis.Do("SET", "kept", "v")
		for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete, http.MethodOptions} {
			c := testkit.DialHTTP(t, proxy.HTTPAddr)
			c.Request(method, "/cache/kept")
			got := c.Response(method)
			assert.Equal(t, "405 METHOD_NOT_ALLOWED", got.Outcome())
			assert.Equal(t, "GET, HEAD", got.Header.Get("Allow"))
		}
		assert.Equal(t, testkit.Bulk("v"), redis.Do("GET", "kept"))
	})
}

func TestHTTPSharesTheCacheAndItsInvalidationsWithRESP(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t)
	web, client := proxy.HTTP(), proxy.Dial()
	redis.Do("SET", "k", "first")
	client.Do("GET", "k")
	assert.Equal(t, "200 first", web.Get("/cache/k").Outcome())
	assert.Equal(t, "200 first", proxy.HTTP().Get("/?key=k").Outcome())
	assert.Equal(t, 1, redis.Calls("get"))
	assert.Equal(t, 2, proxy.Stat("hits"))

	for i := range 100 {
		client.OK("SET", "k", strconv.Itoa(i))
		require.Equal(t, "200 "+strconv.Itoa(i), web.Get("/cache/k").Outcome())
	}
	redis.Do("DEL", "k")
	testkit.Eventually(t, "a direct write is seen", func() bool { return web.Get("/cache/k").Status == http.StatusNotFound })
}

func TestHTTPSeesEveryDirectWriteWhenStrict(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t, "--consistency", "strict")
	web, direct := proxy.HTTP(), redis.Dial()
	for i := range 100 {
		direct.OK("SET", "k", strconv.Itoa(i))
		for range 2 {
			require.Equal(t, "200 "+strconv.Itoa(i), web.Get("/cache/k").Outcome())
		}
	}
	assert.Positive(t, proxy.Stat("hits"))
}

func TestHTTPReadersHaveTheRightsThatRedisGivesThem(t *testing.T) {
	t.Parallel()
	redis, proxy := startLockedWithHTTP(t)
	redis.Do("SET", "public:k", "for all")
	redis.Do("SET", "private:k", "classified")
	redis.Do("ACL", "SETUSER", "ann", "on", ">pass:wörd", "~public:*", "+@read")
	admin, ann := testkit.Basic("", "sesame"), testkit.Basic("ann", "pass:wörd")

	// One connection, as behind a reverse proxy: no request may inherit the login of the one before.
	c := proxy.HTTP()
	for range 2 {
		assert.Equal(t, "200 classified", c.Get("/cache/private:k", admin).Outcome())
		anonymous := c.Get("/cache/private:k")
		assert.Equal(t, "401 UNAUTHORIZED", anonymous.Outcome())
		assert.Contains(t, anonymous.Header.Get("WWW-Authenticate"), "Basic ")

		assert.Equal(t, "200 classified", c.Get("/cache/private:k", testkit.Basic("default", "sesame")).Outcome())
		for _, bad := range []string{testkit.Basic("", "wrong"), testkit.Basic("ann", "sesame"), "Authorization: Bearer sesame", "Authorization: Basic !"} {
			for range 2 {
				assert.Equal(t, "401 UNAUTHORIZED", c.Get("/cache/private:k", bad).Outcome(), bad)
			}
		}
		assert.Equal(t, "200 for all", c.Get("/cache/public:k", ann).Outcome())
		assert.Equal(t, "403 FORBIDDEN", c.Get("/cache/private:k", ann).Outcome())
	}

	assert.Equal(t, "200 for all", c.Get("/cache/public:k", ann).Outcome())
	client := proxy.Dial()
	client.OK("AUTH", "sesame")
	client.OK("ACL", "SETUSER", "ann", "resetkeys")
	assert.Equal(t, "403 FORBIDDEN", c.Get("/cache/public:k", ann).Outcome())
	client.Do("ACL", "DELUSER", "ann")
	testkit.Eventually(t, "a deleted user is asked to log in", func() bool {
		status := c.Get("/cache/public:k", ann).Status
		require.NotEqual(t, http.StatusOK, status)
		return status == http.StatusUnauthorized
	})

	for _, secret := range []string{"sesame", "pass:wörd", "classified"} {
		assert.NotContains(t, proxy.Logs(), secret)
	}
}

func TestHTTPCredentialsAreRefusedWhereRedisRefusesThem(t *testing.T) {
	t.Parallel()
	redis, proxy := startWithHTTP(t)
	require.True(t, redis.Do("AUTH", "needless").IsError())
	assert.Equal(t, "401 UNAUTHORIZED", proxy.HTTP().Get("/cache/k", testkit.Basic("", "needless")).Outcome())
}

func TestHTTPFollowsRedisDownAndUp(t *testing.T) {
	t.Parallel()
	redis := testkit.NewRedis(t)
	c := testkit.StartHTTPProxy(t, redis.Addr).HTTP()
	for range 2 {
		testkit.Eventually(t, "it is not ready", func() bool { return c.Get("/readyz").Outcome() == "503 NOT_READY" })
		assert.Equal(t, http.StatusOK, c.Get("/healthz").Status)
		for _, got := range []testkit.Response{c.Get("/cache/k"), c.Get("/cache/k", testkit.Basic("ann", "secret"))} {
			assert.Equal(t, http.StatusInternalServerError, got.Status)
			assert.Equal(t, `{"errorCode":"INTERNAL_SERVICE_ERROR"}`, got.Body)
		}

		redis.Start()
		redis.Do("SET", "k", "v")
		testkit.Eventually(t, "it is ready", func() bool { return c.Get("/readyz").Status == http.StatusOK })
		testkit.Eventually(t, "it reads", func() bool { return c.Get("/cache/k").Outcome() == "200 v" })
		redis.Kill()
	}
}
