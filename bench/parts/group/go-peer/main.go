// A member of a fleet for the benchmark and the tests, built on golang/groupcache as it is.
//
// It listens on a free loopback port and prints its URL. Each line of input is then a JSON command, answered by one
// line of JSON. Keys and values are byte slices, which JSON carries as base64. It ends with its input.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/golang/groupcache"
)

type command struct {
	Op    string
	Peers []string
	Keys  [][]byte
}

// bearer adds the fleet's secret to each request.
type bearer string

func (secret bearer) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.Header.Set("Authorization", "Bearer "+string(secret))
	return http.DefaultTransport.RoundTrip(request)
}

// source stands for the database, and records the keys that it is asked for.
type source struct {
	mutex  sync.Mutex
	loaded [][]byte
}

func (s *source) Get(_ context.Context, key string, sink groupcache.Sink) error {
	s.mutex.Lock()
	s.loaded = append(s.loaded, []byte(key))
	s.mutex.Unlock()
	time.Sleep(5 * time.Millisecond)
	switch {
	case strings.HasPrefix(key, "fail"):
		return errors.New("the source is down")
	case strings.HasPrefix(key, "empty"):
		return sink.SetString("")
	}
	return sink.SetString("value of " + key)
}

func (s *source) keys() [][]byte {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return append([][]byte{}, s.loaded...)
}

// getAll asks for all the keys at once. A failed one gives nil.
func getAll(group *groupcache.Group, keys [][]byte) [][]byte {
	values := make([][]byte, len(keys))
	var pending sync.WaitGroup
	for i, key := range keys {
		pending.Add(1)
		go func(value *[]byte, key string) {
			defer pending.Done()
			if err := group.Get(context.Background(), key, groupcache.AllocatingByteSliceSink(value)); err != nil {
				*value = nil
			}
		}(&values[i], string(key))
	}
	pending.Wait()
	return values
}

func main() {
	name := flag.String("group", "things", "the name of the group")
	secret := flag.String("secret", "", "the secret to send to other peers")
	flag.Parse()

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	self := "http://" + listener.Addr().String()
	pool := groupcache.NewHTTPPoolOpts(self, nil)
	if *secret != "" {
		pool.Transport = func(context.Context) http.RoundTripper { return bearer(*secret) }
	}
	database := &source{}
	group := groupcache.NewGroup(*name, 64<<20, database)
	go func() { log.Fatal(http.Serve(listener, pool)) }()
	fmt.Println(self)

	input, output := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		var next command
		if input.Decode(&next) != nil {
			return
		}
		var reply interface{}
		switch next.Op {
		case "setPeers":
			pool.Set(next.Peers...)
		case "get":
			reply = getAll(group, next.Keys)
		case "loaded":
			reply = database.keys()
		case "stats":
			reply = map[string]int64{
				"peerErrors":     group.Stats.PeerErrors.Get(),
				"serverRequests": group.Stats.ServerRequests.Get(),
			}
		default:
			log.Fatalf("unknown command %q", next.Op)
		}
		if err := output.Encode(reply); err != nil {
			log.Fatal(err)
		}
	}
}
