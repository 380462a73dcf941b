// Package consul registers the proxy with a Consul agent, and takes a ring from a Consul service.
package consul

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"
)

const (
	// patience is how long the agent may take over a request that does not block.
	patience = 5 * time.Second
	// retryEvery is the pause after a failed request.
	retryEvery = time.Second
)

// Client talks to one Consul agent.
type Client struct {
	addr      string
	api       *api.Client
	transport *http.Transport
	log       *slog.Logger
}

// New returns a client of the agent at addr, a host:port that may begin with http:// or https://.
// The token and the TLS settings come from Consul's usual CONSUL_* variables. It makes no request.
func New(addr string, log *slog.Logger) (*Client, error) {
	config := api.DefaultConfig()
	config.Address = addr
	client, err := api.NewClient(config)
	if err != nil {
		return nil, fmt.Errorf("the Consul agent %s: %w; check the address and the CONSUL_* variables", addr, err)
	}
	return &Client{
		addr:      config.Address, // NewClient has taken the scheme off
		api:       client,
		transport: config.Transport,
		log:       cmp.Or(log, slog.Default()).With("consul", addr),
	}, nil
}

// complaints logs the failures of one task, once for each run of the same cause.
type complaints struct {
	log  *slog.Logger
	last string
}

func (c *complaints) warn(message string, attrs ...slog.Attr) {
	if message != c.last {
		c.last = message
		c.log.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
	}
}

// failed warns that a request failed; outcome says what that means for the proxy.
func (c *complaints) failed(err error, outcome string) {
	cause := "cannot reach Consul"
	if status, ok := errors.AsType[api.StatusError](err); ok {
		cause = "Consul answers with an error"
		if status.Code == http.StatusForbidden {
			cause = "Consul refuses the token (set CONSUL_HTTP_TOKEN to one with the rights)"
		}
	}
	c.warn(cause+"; "+outcome, slog.String("error", strings.TrimSpace(err.Error())))
}

// settled ends a run of failures, and reports whether there was one.
func (c *complaints) settled() bool {
	had := c.last != ""
	c.last = ""
	return had
}

// pause waits for d, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
