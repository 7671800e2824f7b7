// Package backup saves a state directory's database in a file, and brings it back.
//
// A backup is the database at one moment, and appears under its name whole and
// synced. A restore checks a private copy first, keeps the old database and key,
// and then changes the live file in one transaction: so a kill leaves the old
// state or the new, and other processes need not close the database.
package backup
