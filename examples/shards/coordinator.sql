-- The coordinator: a table partitioned over the shards at :host_1 and :host_2.

CREATE EXTENSION hyperbit;
CREATE EXTENSION postgres_fdw;

-- `extensions` lets a shard run our aggregates itself.
CREATE SERVER shard_1 FOREIGN DATA WRAPPER postgres_fdw
    OPTIONS (host :'host_1', dbname 'postgres', extensions 'hyperbit', async_capable 'true');
CREATE SERVER shard_2 FOREIGN DATA WRAPPER postgres_fdw
    OPTIONS (host :'host_2', dbname 'postgres', extensions 'hyperbit', async_capable 'true');
CREATE USER MAPPING FOR CURRENT_USER SERVER shard_1;
CREATE USER MAPPING FOR CURRENT_USER SERVER shard_2;

CREATE TABLE hits (site integer, day date, visitor bigint) PARTITION BY RANGE (site);
CREATE FOREIGN TABLE hits_1 PARTITION OF hits FOR VALUES FROM (0) TO (5)
    SERVER shard_1 OPTIONS (table_name 'hits');
CREATE FOREIGN TABLE hits_2 PARTITION OF hits FOR VALUES FROM (5) TO (10)
    SERVER shard_2 OPTIONS (table_name 'hits');
ANALYZE hits;

-- Without this, the coordinator fetches the rows and aggregates them itself.
ALTER DATABASE :"DBNAME" SET enable_partitionwise_aggregate = on;

-- Groups that follow the shard key: each is built whole on its shard.
CREATE VIEW visitors_by_site AS
SELECT site, hyperbit_agg(visitor) AS visitors FROM hits GROUP BY site;

-- Groups that span shards: group by the shard key as well, and unite the results here.
CREATE VIEW visitors_by_day AS
SELECT day, sketch_union_agg(visitors) AS visitors
FROM (SELECT site, day, hyperbit_agg(visitor) AS visitors FROM hits GROUP BY site, day) AS parts
GROUP BY day;

CREATE VIEW visitors_in_all AS
SELECT sketch_union_agg(visitors) AS visitors FROM visitors_by_site;
