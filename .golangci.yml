version: "2"

run:
  build-tags: [alltools, image]
  tests: true

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nolintlint
    - unconvert
  settings:
    # The layers of ARCHITECTURE.md. Each rule names a layer, and the folders at or above it, which alone may import it.
    depguard:
      rules:
        session:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/session/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/session
        batches:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/web
            - pkg: github.com/nearcache/nearcache/proxy/internal/batch
        routing:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch,route,dedicated,writes}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/route
            - pkg: github.com/nearcache/nearcache/proxy/internal/dedicated
            - pkg: github.com/nearcache/nearcache/proxy/internal/writes
        access:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch,route,dedicated,writes,access,client,replica}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/access
            - pkg: github.com/nearcache/nearcache/proxy/internal/client
            - pkg: github.com/nearcache/nearcache/proxy/internal/replica
        topology:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch,route,dedicated,writes,access,client,replica,topology}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/topology
        backend:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch,route,dedicated,writes,access,client,replica,topology,backend}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/backend
        cache:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch,route,dedicated,writes,access,client,replica,topology,backend,tracking,cache}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/tracking
            - pkg: github.com/nearcache/nearcache/proxy/internal/cache
        rules:
          files: ['**/proxy/internal/**', '!$test', '!**/internal/{session,web,batch,route,dedicated,writes,access,client,replica,topology,backend,tracking,cache,payoff,command,stats,process,settings}/**']
          deny:
            - pkg: github.com/nearcache/nearcache/proxy/internal/payoff
            - pkg: github.com/nearcache/nearcache/proxy/internal/command
            - pkg: github.com/nearcache/nearcache/proxy/internal/stats
            - pkg: github.com/nearcache/nearcache/proxy/internal/process
            - pkg: github.com/nearcache/nearcache/proxy/internal/settings
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
