// Package mediator is a Redis client that asks nearcache which node owns a key, and then talks to
// that node direct. Values do not pass through the proxy, and so not through its cache either.
//
// Replies are redigo's, and its helpers such as redis.String convert them. The folder example holds
// a program to run.
package mediator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gomodule/redigo/redis"
)

const (
	maxIdle      = 16          // connections kept per address
	trustIdleFor = time.Second // a connection that was idle for longer is pinged before use
	maxRedirects = 5
)

var errClosed = errors.New("the client is closed")

// Client keeps connections to one proxy and to the nodes that it names. It is safe for concurrent use.
type Client struct {
	proxy   string
	options []redis.DialOption

	mu    sync.Mutex             // guards pools
	pools map[string]*redis.Pool // by address; nil once closed
}

// New returns a client of the proxy at host:port, and connects when it is first used.
// The options, such as a password or TLS, apply to the proxy and to every node.
func New(proxyAddr string, options ...redis.DialOption) *Client {
	return &Client{proxy: proxyAddr, options: slices.Clone(options), pools: map[string]*redis.Pool{}}
}

// Owner asks the proxy for the host:port of the node that holds key.
func (c *Client) Owner(ctx context.Context, key string) (string, error) {
	addr, err := redis.String(c.send(ctx, c.proxy, false, "GET_SHARD", []any{key}))
	if err != nil {
		return "", fmt.Errorf("mediator: GET_SHARD on the proxy at %s: %w", c.proxy, err)
	}
	return addr, nil
}

// Do runs "command key args..." on the owner of key. It asks for the owner every time, because a ring's
// former owner would take the command without complaint. It follows a Cluster's MOVED and ASK, and
// never repeats a command that may have run. An error from Redis wraps a redis.Error.
func (c *Client) Do(ctx context.Context, command, key string, args ...any) (any, error) {
	addr, err := c.Owner(ctx, key)
	if err != nil {
		return nil, err
	}
	args = append([]any{key}, args...)
	for redirects, asking := 0, false; ; redirects++ {
		reply, err := c.send(ctx, addr, asking, command, args)
		if err == nil {
			return reply, nil
		}
		refusal, _ := errors.AsType[redis.Error](err)
		words := strings.Fields(string(refusal))
		if len(words) != 3 || words[0] != "MOVED" && words[0] != "ASK" || redirects == maxRedirects {
			return nil, fmt.Errorf("mediator: %s on %s: %w", command, addr, err)
		}
		addr, asking = redirectTarget(addr, words[2]), words[0] == "ASK"
	}
}

// redirectTarget makes a Cluster's endpoint fit for dialling. Redis writes IPv6 without brackets,
// and leaves the host out to mean that of the node that answered.
func redirectTarget(from, endpoint string) string {
	colon := strings.LastIndexByte(endpoint, ':')
	switch {
	case colon == 0:
		return from[:max(strings.LastIndexByte(from, ':'), 0)] + endpoint
	case colon > 0 && strings.Contains(endpoint[:colon], ":"):
		return "[" + endpoint[:colon] + "]" + endpoint[colon:]
	}
	return endpoint
}

func (c *Client) send(ctx context.Context, addr string, asking bool, command string, args []any) (any, error) {
	pool, err := c.pool(addr)
	if err != nil {
		return nil, err
	}
	conn, err := pool.GetContext(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if asking {
		if err := conn.Send("ASKING"); err != nil {
			return nil, err
		}
	}
	return redis.DoContext(conn, ctx, command, args...)
}

func (c *Client) pool(addr string) (*redis.Pool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pools == nil {
		return nil, errClosed
	}
	if c.pools[addr] == nil {
		c.pools[addr] = &redis.Pool{
			MaxIdle: maxIdle,
			DialContext: func(ctx context.Context) (redis.Conn, error) {
				return redis.DialContext(ctx, "tcp", addr, c.options...)
			},
			TestOnBorrowContext: func(ctx context.Context, conn redis.Conn, lastUsed time.Time) error {
				if time.Since(lastUsed) < trustIdleFor {
					return nil
				}
				_, err := redis.DoContext(conn, ctx, "PING")
				return err
			},
		}
	}
	return c.pools[addr], nil
}

// Close closes the connections. Commands in flight finish, and later ones fail.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for _, pool := range c.pools {
		errs = append(errs, pool.Close())
	}
	c.pools = nil
	return errors.Join(errs...)
}
