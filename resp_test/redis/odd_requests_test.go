package redis_test

import (
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// connectionFate is what becomes of a connection after an oddRequest.
type connectionFate string

const (
	fateServes connectionFate = "serves"
	fateCloses connectionFate = "closes"
	fateWaits  connectionFate = "waits"
)

// oddRequest is a line of a table in testdata/requests.
type oddRequest struct {
	fate        connectionFate
	name, bytes string
	// direct steps around two faults of newer servers, which the proxy must not share.
	direct bool
}

func readOddRequests(t *testing.T, file string) []oddRequest {
	t.Helper()
	table, err := os.ReadFile(filepath.Join("..", "..", "testdata", "requests", file))
	require.NoError(t, err)
	var requests []oddRequest
	for line := range strings.Lines(string(table)) {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		columns := strings.SplitN(line, " | ", 3)
		require.Len(t, columns, 3, line)
		fate := connectionFate(strings.TrimSpace(columns[0]))
		require.Contains(t, []connectionFate{fateServes, fateCloses, fateWaits}, fate, line)
		requests = append(requests, oddRequest{fate: fate, name: strings.TrimSpace(columns[1]), bytes: joinQuoted(t, columns[2])})
	}
	require.NotEmpty(t, requests)
	return requests
}

// joinQuoted turns `"a" "b"*3` into abbb.
func joinQuoted(t *testing.T, column string) string {
	t.Helper()
	var joined strings.Builder
	for column != "" {
		quoted, err := strconv.QuotedPrefix(column)
		require.NoError(t, err, column)
		text, err := strconv.Unquote(quoted)
		require.NoError(t, err, column)
		var suffix string
		suffix, column, _ = strings.Cut(column[len(quoted):], " ")
		times := 1
		if suffix != "" {
			times, err = strconv.Atoi(strings.TrimPrefix(suffix, "*"))
			require.NoError(t, err, suffix)
		}
		joined.WriteString(strings.Repeat(text, times))
	}
	return joined.String()
}

// answer sends the request in pieces of a size, checks its fate, and returns all that came back.
func (r oddRequest) answer(t *testing.T, addr string, pieceSize int) string {
	t.Helper()
	c := testkit.Dial(t, addr)
	defer c.Close()
	// From 7.2 on, Redis drops its reply to a failed login if an earlier reply still waits to be sent.
	if first, rest, _ := strings.Cut(r.bytes, "\n"); r.direct && strings.HasPrefix(rest, "AUTH wrong") {
		c.Write(first + "\n")
		require.False(t, c.Silent(testkit.Patience))
		r.bytes = rest
	}
	for piece := range slices.Chunk([]byte(r.bytes), pieceSize) {
		if err := c.TryWrite(string(piece)); err != nil {
			require.Equal(t, fateCloses, r.fate, "%s: %v", addr, err)
			break
		}
		// Without a pause the pieces would join again in the server's socket.
		time.Sleep(100 * time.Microsecond)
	}
	switch r.fate {
	case fateWaits:
		require.True(t, c.Silent(50*time.Millisecond), "%s did not wait for the rest", addr)
		// A server finds the end of the stream behind the request, so a late answer would come first.
		require.NoError(t, c.Conn.(*net.TCPConn).CloseWrite())
		require.Empty(t, c.ReadToEnd(), "%s did not wait for the rest", addr)
		return ""
	case fateServes:
		c.Send("QUIT")
		answer := c.ReadToEnd()
		require.True(t, strings.HasSuffix(answer, string(testkit.OK)), "%s did not go on after %.200q", addr, answer)
		return answer
	default:
		if r.direct {
			// Redis 8.0 notices a protocol error behind a blocked command only when more arrives.
			defer time.AfterFunc(time.Second, func() { _ = c.TryWrite("\r\n") }).Stop()
		}
		return c.ReadToEnd()
	}
}

// compareOddRequests sends each request whole, and the short ones also a byte at a time.
func compareOddRequests(t *testing.T, file, redisAddr, proxyAddr string) {
	for _, request := range readOddRequests(t, file) {
		t.Run(request.name, func(t *testing.T) {
			if _, series, found := strings.Cut(request.name, "(not "); found && testkit.ServerIs(strings.TrimSuffix(series, ")")) {
				t.Skip("the proxy reads requests as Redis 7 does")
			}
			reference := request
			reference.direct = true
			want := reference.answer(t, redisAddr, len(request.bytes))
			assert.Equal(t, want, request.answer(t, proxyAddr, len(request.bytes)), "sent whole")
			if len(request.bytes) < 100 {
				assert.Equal(t, want, request.answer(t, proxyAddr, 1), "sent a byte at a time")
			}
		})
	}
}

func TestOddRequestsGetWhatRedisGivesThem(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	bystander := proxy.Dial()

	compareOddRequests(t, "odd.txt", redis.Addr, proxy.Addr)
	assert.Equal(t, testkit.Pong, bystander.Do("PING"))
}

func TestRequestsBeforeALoginHaveRedissSmallerLimits(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "secret")
	proxy := testkit.StartProxy(t, "redis://:secret@"+redis.Addr)

	compareOddRequests(t, "before_login.txt", redis.Addr, proxy.Addr)
}

func TestAFirstRequestMayBeLargeWhenRedisHasNoPassword(t *testing.T) {
	t.Parallel()
	stack := testkit.DefaultStack(t)
	long := strings.Repeat("x", 20_000)

	assert.Equal(t, testkit.Bulk(long), stack.Dial().Do("ECHO", long))
	assert.Equal(t, testkit.Int(0), stack.Dial().Do(append([]string{"DEL"}, slices.Repeat([]string{stack.Key("k")}, 20)...)...))
}

func TestABodyBehindAnHTTPRequestIsNeverRun(t *testing.T) {
	t.Parallel()
	stack := testkit.DefaultStack(t)
	key := stack.Key("posted")

	// Whether the first line is still answered depends, in Redis too, on how the bytes arrive.
	for _, method := range []string{"POST", "PUT", "GET", "OPTIONS"} {
		c := stack.Dial()
		c.Write(method + " / HTTP/1.1\r\nHost: localhost\r\n\r\nSET " + key + " 1\r\n")
		c.ReadToEnd()
		assert.Equal(t, testkit.Int(0), stack.Direct().Do("EXISTS", key), method)
	}
}

func TestDamagedRequestsGetWhatRedisGivesThem(t *testing.T) {
	t.Parallel()
	if testkit.ServerIs("valkey-9") {
		t.Skip("the proxy reads requests as Redis 7 does")
	}
	stack := testkit.DefaultStack(t)
	// No damage from this alphabet can turn these into a command that changes something.
	const alphabet = "*$\r\n\"'\\ \t-+0129x"
	intact := testkit.Encode("ECHO", "world") + "ECHO \"a\\x41 b\"\r\n" + testkit.Encode("PING") + "ECHO 'c d'\n"
	answer := func(addr string, request []byte) string {
		c := testkit.Dial(t, addr)
		defer c.Close()
		c.Write(string(request))
		// This fails only if the server has closed already, which the answer shows.
		_ = c.Conn.(*net.TCPConn).CloseWrite()
		return c.ReadToEnd()
	}

	random := rand.New(rand.NewPCG(1, 2))
	for range 400 {
		request := []byte(intact)
		for range 1 + random.IntN(3) {
			at, with := random.IntN(len(request)), []byte{alphabet[random.IntN(len(alphabet))]}
			request = slices.Replace(request, at, at+random.IntN(2), with[:random.IntN(2)]...)
		}
		require.Equal(t, answer(stack.RedisAddr, request), answer(stack.ProxyAddr, request), "%q", request)
	}
}

func TestNoSplitOfAPipelineChangesItsReplies(t *testing.T) {
	t.Parallel()
	stack := testkit.DefaultStack(t)
	key := stack.Key("k")
	random := rand.New(rand.NewPCG(3, 4))
	var pipeline strings.Builder
	for i := range 40 {
		pipeline.WriteString(testkit.Encode("SET", key, strings.Repeat("*1\r\n$", random.IntN(1<<(i%14)))))
		pipeline.WriteString("GET " + key + "\r\n*0\r\n\r\n" + testkit.Encode("GET", key))
	}
	request := oddRequest{fate: fateServes, bytes: pipeline.String()}

	want := request.answer(t, stack.RedisAddr, len(request.bytes))
	for _, size := range []int{211, 1000, 4095, 4096, 4097, 16384, 65537} {
		assert.True(t, want == request.answer(t, stack.ProxyAddr, size), "the replies differ with pieces of %d bytes", size)
	}
}
