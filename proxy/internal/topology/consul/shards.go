package consul

import (
	"cmp"
	"context"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/nearcache/nearcache/proxy/internal/topology/ketama"
)

const (
	// blockFor is how long a query waits for a change. It also bounds how long a connection that died
	// in silence hides one.
	blockFor = 30 * time.Second
	// queryGap keeps a service that changes all the time from making a busy loop.
	queryGap = 100 * time.Millisecond
)

// WatchShards calls onChange, from the calling goroutine, with the healthy instances of service: at
// first and whenever they change, but never with none. They are sorted by address, placed by it, and
// weighted as in Consul. It returns when ctx ends.
func (c *Client) WatchShards(ctx context.Context, service string, onChange func([]ketama.Server)) {
	defer c.transport.CloseIdleConnections()
	trouble := complaints{log: c.log.With("service", service)}
	var (
		ring  []ketama.Server
		index uint64
	)
	for gap := time.Duration(0); pause(ctx, gap); {
		shards, latest, err := c.healthy(ctx, service, index)
		if err != nil {
			if ctx.Err() == nil {
				trouble.failed(err, "the ring stays as it is")
			}
			index, gap = 0, retryEvery // the agent that answers next may count from anywhere
			continue
		}
		gap = queryGap
		if latest < index {
			index = 0 // Consul was restored or rebuilt; waiting on its new index could miss a change
		} else {
			index = max(latest, 1) // 0 would not block
		}
		if len(shards) == 0 {
			trouble.warn("Consul lists no healthy instance (check the name, and that the token may read the service " +
				"and its nodes); the ring stays as it is")
			continue
		}
		if trouble.settled() {
			trouble.log.Info("Consul lists the shards again")
		}
		if !slices.Equal(shards, ring) {
			ring = shards
			onChange(slices.Clone(ring))
		}
	}
}

// healthy returns the shards and their index, once that has passed index or blockFor is over.
func (c *Client) healthy(ctx context.Context, service string, index uint64) ([]ketama.Server, uint64, error) {
	limit := patience
	if index > 0 {
		limit += blockFor + blockFor/16 // Consul adds up to a sixteenth
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	query := &api.QueryOptions{WaitIndex: index, WaitTime: blockFor}
	instances, meta, err := c.api.Health().Service(service, "", true, query.WithContext(ctx))
	if err != nil {
		return nil, 0, err
	}
	var shards []ketama.Server
	for _, in := range instances {
		if in == nil || in.Node == nil || in.Service == nil || slices.Contains(in.Service.Tags, ringTag) {
			continue
		}
		host := cmp.Or(in.Service.Address, in.Node.Address)
		if host == "" || in.Service.Port == 0 {
			continue
		}
		shards = append(shards, ketama.Server{
			Addr:   net.JoinHostPort(host, strconv.Itoa(in.Service.Port)),
			Weight: max(in.Service.Weights.Passing, 1),
		})
	}
	// A server that is registered twice counts once, at the higher weight.
	slices.SortFunc(shards, func(a, b ketama.Server) int {
		return cmp.Or(cmp.Compare(a.Addr, b.Addr), cmp.Compare(b.Weight, a.Weight))
	})
	return slices.CompactFunc(shards, func(a, b ketama.Server) bool { return a.Addr == b.Addr }), meta.LastIndex, nil
}
