module github.com/rlitego/rlite-go/docs/recipes/outbox

go 1.26.0

require (
	github.com/mattn/go-sqlite3 v1.14.55
	github.com/rlitego/rlite-go v0.0.0
)

require (
	github.com/gobwas/glob v1.1.0 // indirect
	github.com/gofrs/flock v0.13.2 // indirect
	github.com/tidwall/btree v1.8.2 // indirect
	go.etcd.io/bbolt v1.5.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

replace github.com/rlitego/rlite-go => ../../..
