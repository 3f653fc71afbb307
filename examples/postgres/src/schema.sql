create table if not exists products (id bigint primary key, name text not null);

-- A change to a product ends its own page, and the list.
select output_cache.watch('products', 'product:{id}', 'products');
