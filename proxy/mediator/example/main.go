// Command example writes three keys that last a minute, each direct on its owner, and reads them back.
//
//	go run ./proxy/mediator/example -proxy 127.0.0.1:6380
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/nearcache/nearcache/proxy/mediator"
)

func main() {
	proxy := flag.String("proxy", "127.0.0.1:6380", "host:port of nearcache")
	flag.Parse()
	if err := run(*proxy); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(proxy string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	client := mediator.New(proxy)
	defer client.Close()

	for _, name := range []string{"ada", "grace", "edsger"} {
		key := "mediator-example:" + name
		if _, err := client.Do(ctx, "SET", key, "hello "+name, "EX", 60); err != nil {
			return err
		}
		value, err := redis.String(client.Do(ctx, "GET", key))
		if err != nil {
			return err
		}
		owner, err := client.Owner(ctx, key)
		if err != nil {
			return err
		}
		fmt.Printf("%s is %q on %s\n", key, value, owner)
	}
	return nil
}
