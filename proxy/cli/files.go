package cli

import (
	"fmt"
	"log/slog"

	"github.com/nearcache/nearcache/proxy/cli/internal/certs"
	"github.com/nearcache/nearcache/proxy/cli/internal/password"
	"github.com/nearcache/nearcache/proxy/internal/process"
)

// A reloader is a file, or several, that SIGHUP has read again.
type reloader interface{ Reload() }

// loadFiles completes s.proxy and hooks with the passwords and certificates that the settings name.
func (s *setup) loadFiles(hooks *process.Hooks, log *slog.Logger) ([]reloader, error) {
	c := &s.proxy
	var files []reloader
	for _, p := range []struct {
		option, path string
		first        *string
		later        *func() string
	}{
		{"redis-password-file", s.RedisPasswordFile, &c.RedisPassword, &hooks.RedisPassword},
		{"sentinel-password-file", s.SentinelPasswordFile, &c.SentinelPassword, &hooks.SentinelPassword},
	} {
		if p.path == "" {
			continue
		}
		file, err := password.Open(p.path, log)
		if err != nil {
			return nil, fmt.Errorf("%s %q: %w; name a UTF-8 file whose only line is the password", s.sources[p.option].name, p.path, err)
		}
		*p.first, *p.later = file.Current(), file.Current
		files = append(files, file)
	}
	if s.ClientTLS.Cert != "" {
		w, err := certs.Watch(certs.Files(s.ClientTLS), log)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert, --tls-key, --tls-ca: %w; name PEM files, the key without a passphrase", err)
		}
		c.TLS = w.Server()
		files = append(files, w)
	}
	if c.RedisTLS != nil {
		w, err := certs.Watch(certs.Files(s.RedisTLS), log)
		if err != nil {
			return nil, fmt.Errorf("--redis-tls-cert, --redis-tls-key, --redis-tls-ca: %w; name PEM files, the key without a passphrase", err)
		}
		c.RedisTLS = w.Client(s.RedisTLSServerName)
		files = append(files, w)
	}
	return files, nil
}
