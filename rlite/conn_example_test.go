package rlite_test

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/rlite"
)

func ExampleConn_Do() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	db, err := rlite.Open(filepath.Join(dir, "events.db"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	ctx := context.Background()
	subscriber, publisher := db.Conn(), db.Conn()
	fmt.Println(subscriber.Do(ctx, "SUBSCRIBE", "news", "sport"))
	fmt.Println(subscriber.Do(ctx, "__rlite_poll"))
	fmt.Println(publisher.Do(ctx, "PUBLISH", "news", "hi"))
	fmt.Println(subscriber.Do(ctx, "__rlite_poll", "0"))
	fmt.Println(subscriber.Do(ctx, "__rlite_poll"))
	// Output:
	// ["subscribe" "news" 1] <nil>
	// ["subscribe" "sport" 2] <nil>
	// 1 <nil>
	// ["message" "news" "hi"] <nil>
	// (nil) <nil>
}

func ExampleDB_Dial() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	db, err := rlite.Open(filepath.Join(dir, "events.db"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	// With go-redis: redis.NewClient(&redis.Options{Dialer: db.Dial})
	conn, err := db.Dial(context.Background(), "", "")
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, "PING\r\n")
	reply, _ := bufio.NewReader(conn).ReadString('\n')
	fmt.Printf("%q\n", reply)
	// Output: "+PONG\r\n"
}
