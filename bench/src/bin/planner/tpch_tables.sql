CREATE UNLOGGED TABLE region (r_regionkey integer PRIMARY KEY, r_name char(25), r_comment text);
CREATE UNLOGGED TABLE nation (
    n_nationkey integer PRIMARY KEY, n_name char(25), n_regionkey integer, n_comment text
);
CREATE UNLOGGED TABLE supplier (
    s_suppkey integer PRIMARY KEY, s_name char(25), s_address text, s_nationkey integer,
    s_phone char(15), s_acctbal numeric, s_comment text
);
CREATE UNLOGGED TABLE customer (
    c_custkey integer PRIMARY KEY, c_name text, c_address text, c_nationkey integer,
    c_phone char(15), c_acctbal numeric, c_mktsegment char(10), c_comment text
);
CREATE UNLOGGED TABLE part (
    p_partkey integer PRIMARY KEY, p_name text, p_mfgr char(25), p_brand char(10), p_type text,
    p_size integer, p_container char(10), p_retailprice numeric, p_comment text
);
CREATE UNLOGGED TABLE partsupp (
    ps_partkey integer, ps_suppkey integer, ps_availqty integer, ps_supplycost numeric,
    ps_comment text, PRIMARY KEY (ps_partkey, ps_suppkey)
);
CREATE UNLOGGED TABLE orders (
    o_orderkey integer PRIMARY KEY, o_custkey integer, o_orderstatus char(1), o_totalprice numeric,
    o_orderdate date, o_orderpriority char(15), o_clerk char(15), o_shippriority integer,
    o_comment text
);
CREATE UNLOGGED TABLE lineitem (
    l_orderkey integer, l_partkey integer, l_suppkey integer, l_linenumber integer,
    l_quantity numeric, l_extendedprice numeric, l_discount numeric, l_tax numeric,
    l_returnflag char(1), l_linestatus char(1), l_shipdate date, l_commitdate date,
    l_receiptdate date, l_shipinstruct char(25), l_shipmode char(10), l_comment text,
    PRIMARY KEY (l_orderkey, l_linenumber)
);
