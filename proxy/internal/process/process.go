// Package process is what the nearcache command and its proxy.Server say to each other beyond the
// public API, so that reloads and upgrades can change without breaking other programs.
package process

import (
	"context"
	"net"

	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// Hooks are what the command gives the Server. Each may be left out.
type Hooks struct {
	// Settings replace those of the Config that can change while the Server runs.
	Settings *settings.Live
	// Listen replaces net.Listen.
	Listen func(network, addr string) (net.Listener, error)
	// RedisPassword and SentinelPassword return what the password files hold now. They are called
	// often, and from any goroutine.
	RedisPassword, SentinelPassword func() string
	// Successor says that this process takes over from another, and so starts as after BeginOverlap.
	Successor bool
	// Attach is called once, before the first client is served.
	Attach func(Server)
}

// Server is the proxy's part in an upgrade.
type Server interface {
	// BeginOverlap says that another process may serve the same clients from now on, so that a read
	// here must see what was written there.
	BeginOverlap()
	// EndOverlap says that the other process has gone. It follows each BeginOverlap at most once.
	EndOverlap()
	// HandOver leaves new clients and the entries in Consul to the other process. It returns when
	// all clients have left or ctx ends. Shutdown must follow.
	HandOver(ctx context.Context)
}
