package rlite_test

import (
	"bufio"
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/testkit/example"
)

func ExampleConn_Do() {
	db, done := example.Open()
	defer done()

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
	db, done := example.Open()
	defer done()

	// With go-redis: redis.NewClient(&redis.Options{Dialer: db.Dial})
	conn, err := db.Dial(context.Background(), "", "")
	example.Check(err)
	defer conn.Close()
	fmt.Fprint(conn, "PING\r\n")
	reply, _ := bufio.NewReader(conn).ReadString('\n')
	fmt.Printf("%q\n", reply)
	// Output: "+PONG\r\n"
}
