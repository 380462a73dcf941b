package main

import (
	"fmt"
	"log/slog"

	"github.com/nearcache/nearcache/internal/certs"
	"github.com/nearcache/nearcache/internal/value"
)

// loadFiles completes s.proxy with the passwords and certificates that the settings name.
func (s *settings) loadFiles(log *slog.Logger) error {
	c := &s.proxy
	var err error
	for _, p := range []struct {
		option, path string
		password     *string
	}{
		{"redis-password-file", s.redisPasswordFile, &c.RedisPassword},
		{"sentinel-password-file", s.sentinelPasswordFile, &c.SentinelPassword},
	} {
		if p.path == "" {
			continue
		}
		if *p.password, err = value.PasswordFile(p.path); err != nil {
			return fmt.Errorf("%s %q: %w; name a UTF-8 file whose only line is the password", s.sources[p.option].name, p.path, err)
		}
	}
	if s.clientTLS.Cert != "" {
		if c.TLS, err = certs.Server(s.clientTLS, log); err != nil {
			return fmt.Errorf("--tls-cert, --tls-key, --tls-ca: %w; name PEM files, the key without a passphrase", err)
		}
	}
	if c.RedisTLS != nil {
		if c.RedisTLS, err = certs.Client(s.redisTLS, log); err != nil {
			return fmt.Errorf("--redis-tls-cert, --redis-tls-key, --redis-tls-ca: %w; name PEM files, the key without a passphrase", err)
		}
	}
	return nil
}
