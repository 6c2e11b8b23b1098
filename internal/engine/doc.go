// Package engine defines what the public types ask of an engine: one plain interface
// for each system, and the values that cross it. Package onfile implements the
// interfaces on a database file, and package onredis on a Redis server.
//
// The public packages import this one, so it has its own copy of each value type, as
// database/sql/driver has for database/sql. The public type or method of the same name
// documents a field or a method that has no comment here.
package engine
